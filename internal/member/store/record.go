package store

import (
	"math"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// address is a place in the log: a segment number above an offset, so that
// addresses compare in the order of writing.
type address uint64

const maxSegment = math.MaxUint32 - 1

func segmentStart(segment uint64) address { return address(segment << 32) }

func (a address) segment() uint64 { return uint64(a >> 32) }
func (a address) offset() int64   { return int64(a & math.MaxUint32) }
func (a address) file() string    { return fileName(segmentFile, a.segment()) }

func (a address) damage(reason string) *DamageError {
	return &DamageError{File: a.file(), Offset: a.offset(), Reason: reason}
}

type recordKind byte

const (
	kindFrame      recordKind = 1 + iota // certificate and payload
	kindDraft                            // payload
	kindSeal                             // certificate, for the draft that it points to
	kindCheckpoint                       // payload
	kindEnd                              // nothing: the log goes on in the next segment
)

const headerSize = 52

// header precedes a record's certificate and payload.
//
// Payloads come from clients and members that may be faulty, and a scan that
// looks for the next record after damage reads through them. So a header starts
// with the folder's secret marker, and its checksum covers its own address: not
// even a copy of a real record can pass for one inside a payload.
type header struct {
	kind        recordKind
	certificate int // lengths
	payload     int
	stream      int
	position    uint64
	// durable is how much of the log was synced when the record was written.
	// Bad bytes below it are damage, and not a write torn by a crash.
	durable address
	draft   address
	bodySum uint32
}

func (h header) size() int { return headerSize + h.certificate + h.payload }

func (h header) append(b []byte, marker uint64, at address) []byte {
	start := len(b)
	b = append(be.AppendUint64(b, marker), formatVersion, byte(h.kind))
	b = be.AppendUint16(b, uint16(h.certificate))
	b = be.AppendUint32(b, uint32(h.payload))
	b = be.AppendUint32(b, uint32(h.stream))
	b = appendNumbers(b, h.position, uint64(h.durable), uint64(h.draft))
	b = be.AppendUint32(b, h.bodySum)
	return be.AppendUint32(b, checksum(placeSeed(marker, uint64(at)), b[start:]))
}

func parseHeader(b []byte, marker uint64, at address) (header, bool) {
	if len(b) < headerSize || be.Uint64(b) != marker || b[8] != formatVersion ||
		be.Uint32(b[48:]) != checksum(placeSeed(marker, uint64(at)), b[:48]) ||
		be.Uint32(b[12:]) > MaxPayloadSize || be.Uint32(b[16:]) > maxStream {
		return header{}, false
	}
	h := header{
		kind:        recordKind(b[9]),
		certificate: int(be.Uint16(b[10:])),
		payload:     int(be.Uint32(b[12:])),
		stream:      int(be.Uint32(b[16:])),
		position:    be.Uint64(b[20:]),
		durable:     address(be.Uint64(b[28:])),
		draft:       address(be.Uint64(b[36:])),
		bodySum:     be.Uint32(b[44:]),
	}
	switch h.kind {
	case kindFrame, kindDraft, kindSeal:
		ok := h.stream > 0 && h.position > 0 && h.position <= maxNumber
		return h, ok && h.certificate <= MaxCertificateSize && h.durable <= at && h.draft < at
	case kindCheckpoint, kindEnd:
		return h, h.certificate == 0 && h.durable <= at
	}
	return header{}, false
}

// readRecord returns the body of the record at an address, if it is sound and
// is the record that the caller expects.
func (s *Store) readRecord(at address, kind recordKind, stream int, position uint64) (certificate, payload []byte, err error) {
	name := at.file()
	fail := func(err error) ([]byte, []byte, error) {
		if d := diskerr.AsDamage(err); d != nil {
			d.Offset, d.Stream, d.Position, d.Count = at.offset(), stream, position, 1
		}
		return nil, nil, err
	}
	h, err := s.readHeader(at, kind, stream, position)
	if err != nil {
		return fail(err)
	}
	body := make([]byte, h.certificate+h.payload)
	if err := s.files.read(name, body, at.offset()+headerSize); err != nil {
		return fail(err)
	}
	if checksum(0, body) != h.bodySum {
		return fail(at.damage(reasonBody))
	}
	return body[:h.certificate:h.certificate], body[h.certificate:], nil
}

// readHeader returns the header at an address, if it is that of the expected record.
func (s *Store) readHeader(at address, kind recordKind, stream int, position uint64) (header, error) {
	var b [headerSize]byte
	if err := s.files.read(at.file(), b[:], at.offset()); err != nil {
		return header{}, err
	}
	h, ok := parseHeader(b[:], s.marker, at)
	if !ok || h.kind != kind || h.stream != stream || h.position != position {
		return header{}, at.damage(reasonHeader)
	}
	return h, nil
}

const (
	reasonHeader = "no valid record starts there"
	reasonBody   = "a record does not match its checksum"
)
