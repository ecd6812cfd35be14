package twin

import (
	"bytes"
	"fmt"
	"hash/crc32"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

const (
	magic      = "pawl"
	version    = 1
	overhead   = 16 // of one copy: magic, version, length and checksum
	maxContent = 64 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum covers the file's name, so a sound file under another name fails.
func checksum(name string, b []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(name), castagnoli), castagnoli, b)
}

// Encode returns the bytes of a twin file.
func Encode(name string, content []byte) ([]byte, error) {
	if len(content) > maxContent {
		return nil, fmt.Errorf("%s would hold %d bytes, and the limit is %d", name, len(content), maxContent)
	}
	w := make(codec.Writer, 0, 2*(overhead+len(content)))
	w.Fixed([]byte(magic))
	w.Uint32(version)
	w.Uint32(uint32(len(content)))
	w.Fixed(content)
	w.Uint32(checksum(name, w))
	return append(w, w...), nil
}

// Decode returns the content of a twin file if either copy is sound, and the
// damage unless both are. It does not read the single-copy form.
func Decode(name string, b []byte) (content []byte, damage *diskerr.DamageError, err error) {
	for _, start := range []int{0, len(b) / 2} {
		content, written, ok := decodeCopy(name, b[start:])
		if !ok {
			continue
		}
		if written != version {
			return nil, nil, fmt.Errorf("%w: %s has format version %d, and this program reads version %d: run the release that wrote it", diskerr.ErrForeign, name, written, version)
		}
		const reason = "one of its two copies is wrong"
		size := overhead + len(content)
		switch {
		case start > 0:
			damage = &diskerr.DamageError{File: name, Reason: reason}
		case !bytes.Equal(b[:size], b[size:]):
			damage = &diskerr.DamageError{File: name, Offset: int64(size), Reason: reason}
		}
		return content, damage, nil
	}
	return nil, nil, &diskerr.DamageError{File: name, Reason: "both of its copies are wrong"}
}

// decodeCopy reads the copy at the start of b, and the version that it was written in.
func decodeCopy(name string, b []byte) (content []byte, written uint32, ok bool) {
	r := codec.NewReader(b)
	r.Expect(magic)
	written = r.Uint32()
	content = r.Take(int(r.Uint32()))
	covered := b[:len(b)-r.Remaining()]
	sum := r.Uint32()
	return content, written, r.Err() == nil && sum == checksum(name, covered)
}

// decodeSingleCopy reads the older form: the content with its length, then its
// checksum, both numbers as varints.
//
// Two kinds of damaged twin file would parse as that, and are refused. One is cut
// short just where its content, which a faulty member may have chosen, holds a
// fitting checksum; it still starts with the magic. The other is two zero bytes,
// which would be empty content. No file was written in the older form that was
// empty or started with the magic.
func decodeSingleCopy(b []byte) (content []byte, ok bool) {
	if bytes.HasPrefix(b, []byte(magic)) {
		return nil, false
	}
	r := codec.NewReader(b)
	content = r.Bytes(len(b))
	sum := r.Uint()
	return content, r.Close() == nil && len(content) > 0 && sum == uint64(crc32.Checksum(content, castagnoli))
}
