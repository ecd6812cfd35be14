package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// formatVersion is the version of every format in the folder.
const formatVersion = 1

var (
	be           = binary.BigEndian
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
	errMalformed = errors.New("malformed encoding")
)

func checksum(seed uint32, b []byte) uint32 { return crc32.Update(seed, castagnoli, b) }

// placeSeed starts a checksum from where its bytes belong, so that bytes which
// are sound but misplaced do not verify.
func placeSeed(secret, place uint64) uint32 {
	x := (secret ^ place) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0x9e3779b97f4a7c15
	return uint32(x >> 32)
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = be.AppendUint64(b, n)
	}
	return b
}

func appendBlob(b, blob []byte) []byte {
	return append(be.AppendUint64(b, uint64(len(blob))), blob...)
}

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// decoder reads what the append functions wrote. After the first fault it
// returns zeros, so callers check once, with finish.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) require(ok bool) { d.bad = d.bad || !ok }

func (d *decoder) number() uint64 {
	if d.require(len(d.rest) >= 8); d.bad {
		return 0
	}
	n := be.Uint64(d.rest)
	d.rest = d.rest[8:]
	return n
}

func (d *decoder) upTo(most uint64) uint64 {
	n := d.number()
	if d.require(n <= most); d.bad {
		return 0
	}
	return n
}

func (d *decoder) flag() bool { return d.upTo(1) == 1 }

// count reads the length of a list, and refuses one that the input cannot hold.
func (d *decoder) count(itemSize int) int {
	return int(d.upTo(uint64(max(len(d.rest)-8, 0) / itemSize)))
}

func (d *decoder) hash() (h [32]byte) {
	if d.require(len(d.rest) >= len(h)); !d.bad {
		d.rest = d.rest[copy(h[:], d.rest):]
	}
	return h
}

func (d *decoder) blob() []byte {
	n := d.count(1)
	b := append([]byte(nil), d.rest[:n]...)
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) finish() error {
	if d.bad || len(d.rest) > 0 {
		return errMalformed
	}
	return nil
}
