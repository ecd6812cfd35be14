package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Uint8 writes one byte.
func (w *Writer) Uint8(v uint8) { *w = append(*w, v) }

// Uint16 writes 2 bytes, big-endian.
func (w *Writer) Uint16(v uint16) { *w = binary.BigEndian.AppendUint16(*w, v) }

// Uint32 writes 4 bytes, big-endian.
func (w *Writer) Uint32(v uint32) { *w = binary.BigEndian.AppendUint32(*w, v) }

// Uint64 writes 8 bytes, big-endian.
func (w *Writer) Uint64(v uint64) { *w = binary.BigEndian.AppendUint64(*w, v) }

// Bool64 writes 0 or 1 in 8 bytes.
func (w *Writer) Bool64(v bool) {
	if v {
		w.Uint64(1)
	} else {
		w.Uint64(0)
	}
}

// Count64 writes the length of a list in 8 bytes.
func (w *Writer) Count64(n int) { w.Uint64(uint64(n)) }

// Bytes64 writes a length in 8 bytes, and the bytes.
func (w *Writer) Bytes64(b []byte) {
	w.Count64(len(b))
	w.Fixed(b)
}

// errShort is made once, which keeps the readers below small enough to be inlined.
var errShort = errors.New("a number is cut short")

// Uint8 reads one byte.
func (r *Reader) Uint8() uint8 {
	if len(r.rest) < 1 {
		r.Fail(errShort)
		return 0
	}
	v := r.rest[0]
	r.rest = r.rest[1:]
	return v
}

// Uint16 reads 2 bytes, big-endian.
func (r *Reader) Uint16() uint16 {
	if len(r.rest) < 2 {
		r.Fail(errShort)
		return 0
	}
	v := binary.BigEndian.Uint16(r.rest)
	r.rest = r.rest[2:]
	return v
}

// Uint32 reads 4 bytes, big-endian.
func (r *Reader) Uint32() uint32 {
	if len(r.rest) < 4 {
		r.Fail(errShort)
		return 0
	}
	v := binary.BigEndian.Uint32(r.rest)
	r.rest = r.rest[4:]
	return v
}

// Uint64 reads 8 bytes, big-endian.
func (r *Reader) Uint64() uint64 {
	if len(r.rest) < 8 {
		r.Fail(errShort)
		return 0
	}
	v := binary.BigEndian.Uint64(r.rest)
	r.rest = r.rest[8:]
	return v
}

// Uint64UpTo reads a number from 0 to most in 8 bytes.
func (r *Reader) Uint64UpTo(most uint64) uint64 {
	v := r.Uint64()
	if v > most {
		r.Fail(fmt.Errorf("%d where the limit is %d", v, most))
		return 0
	}
	return v
}

// Bool64 reads 0 or 1 in 8 bytes.
func (r *Reader) Bool64() bool { return r.Uint64UpTo(1) == 1 }

// Count64 reads the length of a list in 8 bytes. It fails if the bytes after it
// cannot hold that many items of at least itemSize bytes each.
func (r *Reader) Count64(itemSize int) int {
	return int(r.Uint64UpTo(uint64(max(len(r.rest)-8, 0) / itemSize)))
}

// Bytes64 reads a length in 8 bytes, and that many bytes. They alias the buffer.
func (r *Reader) Bytes64() []byte { return r.Take(r.Count64(1)) }
