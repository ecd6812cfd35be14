package codec

import (
	"encoding/binary"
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

// Uint8 reads one byte.
func (r *Reader) Uint8() uint8 { return r.integer(1)[0] }

// Uint16 reads 2 bytes, big-endian.
func (r *Reader) Uint16() uint16 { return binary.BigEndian.Uint16(r.integer(2)) }

// Uint32 reads 4 bytes, big-endian.
func (r *Reader) Uint32() uint32 { return binary.BigEndian.Uint32(r.integer(4)) }

// Uint64 reads 8 bytes, big-endian.
func (r *Reader) Uint64() uint64 { return binary.BigEndian.Uint64(r.integer(8)) }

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

var zeros [8]byte

// integer returns the next n bytes, or zeros if there are fewer.
func (r *Reader) integer(n int) []byte {
	if b := r.Take(n); b != nil {
		return b
	}
	return zeros[:]
}
