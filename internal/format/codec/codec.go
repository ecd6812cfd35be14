// Package codec reads and writes the fields of formats that are hashed, signed
// or stored, where protobuf's freedom of encoding would get in the way. A number
// is a varint, unless the method's name gives its width in bits.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Writer collects fields.
type Writer []byte

// Uint writes a varint.
func (w *Writer) Uint(v uint64) { *w = binary.AppendUvarint(*w, v) }

// Int writes a number that is not negative.
func (w *Writer) Int(v int) { w.Uint(uint64(v)) }

// Bool writes 0 or 1.
func (w *Writer) Bool(v bool) {
	if v {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// Fixed writes bytes whose length the reader knows.
func (w *Writer) Fixed(b []byte) { *w = append(*w, b...) }

// Bytes writes a length and the bytes.
func (w *Writer) Bytes(b []byte) {
	w.Int(len(b))
	w.Fixed(b)
}

// String writes a length and the string.
func (w *Writer) String(s string) {
	w.Int(len(s))
	*w = append(*w, s...)
}

// Reader takes fields off a buffer. After the first error every field reads as
// zero, so a decoder checks once, with Close.
type Reader struct {
	rest []byte
	err  error
}

// NewReader reads from b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Fail stops the reading, unless it has failed already.
func (r *Reader) Fail(err error) {
	if r.err == nil {
		r.err, r.rest = err, nil
	}
}

// Require fails for the given reason unless ok.
func (r *Reader) Require(ok bool, reason string) {
	if !ok {
		r.Fail(errors.New(reason))
	}
}

// Close returns the first error, or one for bytes left over.
func (r *Reader) Close() error {
	if len(r.rest) > 0 {
		r.Fail(fmt.Errorf("%d bytes left over", len(r.rest)))
	}
	return r.err
}

// Version reads a format's version, and fails on any but the given one.
func (r *Reader) Version(want uint64) {
	if got := r.Uint(); got != want {
		r.Fail(fmt.Errorf("version %d, where this release reads %d", got, want))
	}
}

// Uint reads a varint in its shortest form.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || (n > 1 && r.rest[n-1] == 0) {
		r.Fail(errors.New("a number is cut short or padded"))
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Int reads a number from 0 to most.
func (r *Reader) Int(most int) int {
	v := r.Uint()
	if v > uint64(most) {
		r.Fail(fmt.Errorf("%d where the limit is %d", v, most))
		return 0
	}
	return int(v)
}

// Number reads a member's or a stream's number.
func (r *Reader) Number() int { return r.Int(math.MaxInt32) }

// Count reads the length of a list, which the remaining bytes also bound.
func (r *Reader) Count(most int) int { return r.Int(min(most, len(r.rest))) }

// Bool reads 0 or 1.
func (r *Reader) Bool() bool { return r.Int(1) == 1 }

// Fixed fills b.
func (r *Reader) Fixed(b []byte) { copy(b, r.Take(len(b))) }

// Bytes reads at most that many bytes. They alias the buffer.
func (r *Reader) Bytes(most int) []byte { return r.Take(r.Int(most)) }

// String reads a string of at most that many bytes.
func (r *Reader) String(most int) string { return string(r.Bytes(most)) }

// Rest reads all the unread bytes, which alias the buffer.
func (r *Reader) Rest() []byte { return r.Take(len(r.rest)) }

// Remaining counts the unread bytes.
func (r *Reader) Remaining() int { return len(r.rest) }

// Take reads n bytes, which alias the buffer. It returns nil if there are fewer.
func (r *Reader) Take(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.Fail(fmt.Errorf("a field of %d bytes, where %d remain", n, len(r.rest)))
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Expect reads a format's tag, and fails on any but the given one.
func (r *Reader) Expect(tag string) {
	if string(r.Take(len(tag))) != tag {
		r.Fail(fmt.Errorf("the tag %q is missing", tag))
	}
}

// Err returns the first error. Unlike Close, it allows bytes to be left over.
func (r *Reader) Err() error { return r.err }
