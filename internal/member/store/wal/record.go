package wal

import (
	"encoding/binary"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// Sizes of a record's parts.
const (
	HeaderSize         = 52
	MaxCertificateSize = 512
	MaxPayloadSize     = 16 << 20
)

// Kind says what a record holds.
type Kind byte

// The kinds of record, with the parts that each has.
const (
	Frame      Kind = 1 + iota // certificate and payload
	Draft                      // payload
	Seal                       // certificate, for the draft that it points to
	checkpoint                 // payload
	segmentEnd                 // nothing: the log goes on in the next segment
)

// Label says which record one is.
type Label struct {
	Kind     Kind
	Stream   int
	Position uint64
}

// header precedes a record's certificate and payload.
//
// Payloads come from clients and members that may be faulty, and a scan that
// looks for the next record after damage reads through them. So a header starts
// with the folder's secret marker, and its checksum covers its own address: not
// even a copy of a real record can pass for one inside a payload.
type header struct {
	Label
	certificateSize, payloadSize int
	// durable is how much of the log was synced when the record was written.
	// Bad bytes below it are damage, and not a write torn by a crash.
	durable Address
	draft   Address // of a seal
	bodySum uint32
}

func (h header) bodySize() int { return h.certificateSize + h.payloadSize }

// Every record that is written or read passes through encode and parseHeader. They
// work at fixed offsets and not through package codec, which takes a sixth longer.
var be = binary.BigEndian

// encode writes the header of a record at an address, reusing space.
func (h header) encode(space []byte, marker uint64, at Address) []byte {
	b := slices.Grow(space[:0], HeaderSize)[:HeaderSize]
	be.PutUint64(b, marker)
	b[8], b[9] = folder.FormatVersion, byte(h.Kind)
	be.PutUint16(b[10:], uint16(h.certificateSize))
	be.PutUint32(b[12:], uint32(h.payloadSize))
	be.PutUint32(b[16:], uint32(h.Stream))
	be.PutUint64(b[20:], h.Position)
	be.PutUint64(b[28:], uint64(h.durable))
	be.PutUint64(b[36:], uint64(h.draft))
	be.PutUint32(b[44:], h.bodySum)
	be.PutUint32(b[48:], headerSum(b[:48], marker, at))
	return b
}

func headerSum(fields []byte, marker uint64, at Address) uint32 {
	return folder.Checksum(folder.PlaceSeed(marker, uint64(at)), fields)
}

// parseHeader reads the header at the start of b, if it is one that this folder
// wrote at that address.
func parseHeader(b []byte, marker uint64, at Address) (header, bool) {
	if len(b) < HeaderSize || be.Uint64(b) != marker || b[8] != folder.FormatVersion || be.Uint32(b[48:]) != headerSum(b[:48], marker, at) {
		return header{}, false
	}
	payloadSize, stream := be.Uint32(b[12:]), be.Uint32(b[16:])
	h := header{
		Label:           Label{Kind: Kind(b[9]), Stream: int(stream), Position: be.Uint64(b[20:])},
		certificateSize: int(be.Uint16(b[10:])),
		payloadSize:     int(payloadSize),
		durable:         Address(be.Uint64(b[28:])),
		draft:           Address(be.Uint64(b[36:])),
		bodySum:         be.Uint32(b[44:]),
	}
	if payloadSize > MaxPayloadSize || stream > folder.MaxStream || h.durable > at {
		return header{}, false
	}
	switch h.Kind {
	case Frame, Draft, Seal:
		inRange := h.Stream > 0 && h.Position > 0 && h.Position <= folder.MaxNumber
		return h, inRange && h.certificateSize <= MaxCertificateSize && h.draft < at
	case checkpoint, segmentEnd:
		return h, h.certificateSize == 0
	}
	return header{}, false
}
