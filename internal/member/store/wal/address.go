package wal

import (
	"math"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// Address is a place in the log: a segment number in the high 32 bits and an
// offset in the low 32, so that addresses compare in the order of writing.
// Segments start at 1, so the zero Address is nowhere.
type Address uint64

// SegmentStart returns the first address of a segment.
func SegmentStart(segment uint64) Address { return Address(segment << 32) }

// Segment returns the number of the address's segment.
func (a Address) Segment() uint64 { return uint64(a >> 32) }

// Offset returns the address's place in its segment.
func (a Address) Offset() int64 { return int64(a & math.MaxUint32) }

// File returns the name of the address's segment.
func (a Address) File() string { return folder.Name(folder.Segment, a.Segment()) }

// Damage names damage at the address.
func (a Address) Damage(reason string) *diskerr.DamageError {
	return &diskerr.DamageError{File: a.File(), Offset: a.Offset(), Reason: reason}
}

func (a Address) nextSegment() Address { return SegmentStart(a.Segment() + 1) }

// Extent is the part [From, To) of the log.
type Extent struct{ From, To Address }
