// Package service offers a wormhole on a unix socket, so that the user who runs
// a node needs no access to the TPM or to the soft key.
//
// A message is a big-endian 16-bit length, then a version byte, a type byte and
// a body. The server speaks first: it greets with the wormhole's description, or
// refuses because another client holds the wormhole. Each request then gets one
// response.
package service

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	version = 1
	// maxBody fits a certificate, a description or the text of an error.
	maxBody  = 1024
	markSize = 8 + len(wormhole.Digest{})
)

type messageType byte

// Requests.
const (
	askMark messageType = 1 + iota // no body
	askSign                        // a mark and a digest
	askJump                        // no body
)

// unknownRequest begins the answer to a request from a later release.
const unknownRequest = "the service knows no request"

// Responses. Every one but success has an error's text as its body.
const (
	success messageType = 0x80 + iota
	failedUnavailable
	failedBusy
	failedDiverged
	failedNotEnrolled
	failedDenied
)

var failures = []struct {
	code     messageType
	sentinel error
}{
	{failedDiverged, wormhole.ErrDiverged},
	{failedNotEnrolled, wormhole.ErrNotEnrolled},
	{failedDenied, wormhole.ErrDenied},
	{failedBusy, wormhole.ErrBusy},
	{failedUnavailable, wormhole.ErrUnavailable},
}

type message struct {
	kind messageType
	body []byte
}

func (m message) write(w io.Writer) error {
	b := binary.BigEndian.AppendUint16(make([]byte, 0, 4+len(m.body)), uint16(2+len(m.body)))
	_, err := w.Write(append(append(b, version, byte(m.kind)), m.body...))
	return err
}

func readMessage(r io.Reader) (message, error) {
	var header [4]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return message{}, err
	}
	size := int(binary.BigEndian.Uint16(header[:])) - 2
	if header[2] != version || size < 0 || size > maxBody {
		return message{}, fmt.Errorf("the other end does not speak version %d of the wormhole service", version)
	}
	m := message{kind: messageType(header[3]), body: make([]byte, size)}
	_, err := io.ReadFull(r, m.body)
	return m, err
}

func failure(err error) message {
	text := err.Error()
	m := message{kind: failedUnavailable, body: []byte(text[:min(len(text), maxBody)])}
	for _, f := range failures {
		if errors.Is(err, f.sentinel) {
			m.kind = f.code
			break
		}
	}
	return m
}

// err returns the failure that a response reports, if any.
func (m message) err() error {
	if m.kind == success {
		return nil
	}
	for _, f := range failures {
		if f.code == m.kind {
			text := strings.TrimPrefix(string(m.body), f.sentinel.Error()+": ")
			return fmt.Errorf("%w: %s", f.sentinel, strings.Map(printable, text))
		}
	}
	return fmt.Errorf("%w: the service sent a message of unknown type %d", wormhole.ErrUnavailable, m.kind)
}

func printable(r rune) rune {
	if unicode.IsPrint(r) {
		return r
	}
	return unicode.ReplacementChar
}

func appendMark(b []byte, m wormhole.Mark) []byte {
	return append(binary.BigEndian.AppendUint64(b, m.ID), m.Journal[:]...)
}

func parseMark(b [markSize]byte) wormhole.Mark {
	return wormhole.Mark{ID: binary.BigEndian.Uint64(b[:]), Journal: wormhole.Digest(b[8:])}
}
