package soft

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	registerName    = "wormhole.counter"
	registerVersion = 1
	registerSize    = 1 + 8 + len(wormhole.Digest{}) + crc32.Size
)

// copies are the offsets of the register, a disk block apart. Every write goes
// to both: were they to alternate, damage to the newer would bring back an id
// that has been spent.
var copies = [...]int64{0, 4096}

// register is the part of the wormhole that moves.
type register struct {
	counter uint64
	journal wormhole.Digest
}

func (r register) mark() wormhole.Mark {
	if r.journal == (wormhole.Digest{}) {
		return wormhole.Mark{ID: r.counter}
	}
	return wormhole.Mark{Journal: r.journal}
}

func (r register) bytes() []byte {
	b := append(make([]byte, 0, registerSize), registerVersion)
	b = append(binary.BigEndian.AppendUint64(b, r.counter), r.journal[:]...)
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func parseRegister(b []byte) (register, bool) {
	if len(b) != registerSize {
		return register{}, false
	}
	body, sum := b[:registerSize-crc32.Size], b[registerSize-crc32.Size:]
	if body[0] != registerVersion || crc32.ChecksumIEEE(body) != binary.BigEndian.Uint32(sum) {
		return register{}, false
	}
	return register{counter: binary.BigEndian.Uint64(body[1:]), journal: wormhole.Digest(body[9:])}, true
}

func (r register) store(f *os.File) error {
	b := r.bytes()
	for _, offset := range copies {
		if _, err := f.WriteAt(b, offset); err != nil {
			return err
		}
	}
	return syncData(f)
}

func loadRegister(f *os.File) (register, error) {
	var newest register
	found := false
	for _, offset := range copies {
		b := make([]byte, registerSize)
		n, err := f.ReadAt(b, offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return register{}, err
		}
		if r, ok := parseRegister(b[:n]); ok && r.counter >= newest.counter {
			newest, found = r, true
		}
	}
	if !found {
		return register{}, fmt.Errorf("%w: %q is damaged, and an older copy would spend ids twice; replace this member", wormhole.ErrNotEnrolled, f.Name())
	}
	return newest, nil
}
