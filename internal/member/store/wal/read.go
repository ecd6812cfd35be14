package wal

import (
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

const (
	reasonHeader = "no valid record starts there"
	reasonBody   = "a record does not match its checksum"
)

// Read returns the body of the record at an address, if it is sound and is the
// one that the caller wants. Damage names that record's stream and position.
func (l *Log) Read(at Address, want Label) (certificate, payload []byte, err error) {
	name := at.File()
	fail := func(err error) ([]byte, []byte, error) {
		if d := diskerr.AsDamage(err); d != nil {
			d.Offset, d.Stream, d.Position, d.Count = at.Offset(), want.Stream, want.Position, 1
		}
		return nil, nil, err
	}
	h, err := l.readHeader(name, at, want)
	if err != nil {
		return fail(err)
	}
	body := make([]byte, h.bodySize())
	if err := l.folder.Read(name, body, at.Offset()+HeaderSize); err != nil {
		return fail(err)
	}
	if folder.Checksum(0, body) != h.bodySum {
		return fail(at.Damage(reasonBody))
	}
	return body[:h.certificateSize:h.certificateSize], body[h.certificateSize:], nil
}

// Excerpt reads part of a record's payload. It verifies only the header, since
// the other checksum covers the whole body.
func (l *Log) Excerpt(at Address, want Label, offset, length int) ([]byte, error) {
	name := at.File()
	h, err := l.readHeader(name, at, want)
	if err != nil {
		return nil, err
	}
	if offset < 0 || length < 0 || offset+length > h.payloadSize {
		return nil, diskerr.ErrNotHeld
	}
	part := make([]byte, length)
	return part, l.folder.Read(name, part, at.Offset()+int64(HeaderSize+h.certificateSize+offset))
}

// readHeader returns the header at an address in the named segment, if it is that
// of the wanted record.
func (l *Log) readHeader(name string, at Address, want Label) (header, error) {
	var b [HeaderSize]byte
	if err := l.folder.Read(name, b[:], at.Offset()); err != nil {
		return header{}, err
	}
	h, ok := parseHeader(b[:], l.marker, at)
	if !ok || h.Label != want {
		return header{}, at.Damage(reasonHeader)
	}
	return h, nil
}
