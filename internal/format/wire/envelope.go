// Package wire holds the protobuf messages that members and clients exchange,
// and the envelope that carries them over a byte stream.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"
)

// ErrTooLarge reports an envelope that claims more than the reader allows.
var ErrTooLarge = errors.New("envelope too large")

const prefixSize = 8

// Envelope is a protobuf header followed by a raw body. Bulk bytes travel in
// the body, so that protobuf never copies them.
//
// On the wire the two lengths come first, each as four big-endian bytes.
type Envelope struct {
	Header []byte
	Body   []byte
}

// Seal wraps a message and its body, which may be nil.
func Seal(header proto.Message, body []byte) (Envelope, error) {
	h, err := proto.Marshal(header)
	if err != nil {
		return Envelope{}, fmt.Errorf("encode %T: %w", header, err)
	}
	return Envelope{Header: h, Body: body}, nil
}

// Size is the envelope's length on the wire.
func (e Envelope) Size() int { return prefixSize + len(e.Header) + len(e.Body) }

// WriteTo writes the envelope in up to two writes. Give it a buffered writer.
func (e Envelope) WriteTo(w io.Writer) (int64, error) {
	head := make([]byte, prefixSize, prefixSize+len(e.Header))
	binary.BigEndian.PutUint32(head, uint32(len(e.Header)))
	binary.BigEndian.PutUint32(head[4:], uint32(len(e.Body)))
	n, err := w.Write(append(head, e.Header...))
	if err != nil || len(e.Body) == 0 {
		return int64(n), err
	}
	m, err := w.Write(e.Body)
	return int64(n + m), err
}

// Prefix announces an envelope. Reading it apart from the rest lets a server
// reserve memory before it allocates any.
type Prefix struct {
	Header, Body int
}

// ReadPrefix reads an envelope's lengths and holds them to the given bounds.
// It returns io.EOF if the stream ends between envelopes.
func ReadPrefix(r io.Reader, maxHeader, maxBody int) (Prefix, error) {
	var b [prefixSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return Prefix{}, err
	}
	header, body := int64(binary.BigEndian.Uint32(b[:])), int64(binary.BigEndian.Uint32(b[4:]))
	if header > int64(maxHeader) || body > int64(maxBody) {
		return Prefix{}, fmt.Errorf("%w: a header of %d and a body of %d bytes, where the limits are %d and %d",
			ErrTooLarge, header, body, maxHeader, maxBody)
	}
	return Prefix{Header: int(header), Body: int(body)}, nil
}

// ReadRest reads the envelope that p announced into fresh memory.
func (p Prefix) ReadRest(r io.Reader) (Envelope, error) {
	b := make([]byte, p.Header+p.Body)
	if _, err := io.ReadFull(r, b); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return Envelope{}, err
	}
	return Envelope{Header: b[:p.Header:p.Header], Body: b[p.Header:]}, nil
}

// Read reads one whole envelope within the given bounds.
func Read(r io.Reader, maxHeader, maxBody int) (Envelope, error) {
	p, err := ReadPrefix(r, maxHeader, maxBody)
	if err != nil {
		return Envelope{}, err
	}
	return p.ReadRest(r)
}
