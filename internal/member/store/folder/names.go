package folder

import (
	"math"
	"slices"
	"strconv"
	"strings"
)

// The kinds of file. A name is a kind followed by the numbers shown.
const (
	Meta        = "meta"
	Stamp       = "mark"   // the log's sync stamp
	ClosedStamp = "closed" // the same, after a clean stop
	Transfer    = "transfer"
	Segment     = "log"      // segment
	Frames      = "frames"   // stream, part
	Runs        = "runs"     // part
	Hashes      = "hashes"   // level, part
	Inventory   = "point"    // instance, size, segment
	Body        = "snapshot" // instance
	Vouchers    = "vouchers" // instance
	Temp        = "temp"     // serial
	Aside       = "aside"    // instance, then the file's former name
)

// Bounds on the numbers in the folder's names and formats.
const (
	// MaxNumber bounds positions, indexes and instances, so that sums cannot wrap.
	MaxNumber = 1 << 62
	// MaxStream bounds the numbers of streams and members.
	MaxStream = math.MaxInt32
	// MaxSegment leaves room in 32 bits for the start of the segment after it.
	MaxSegment = math.MaxUint32 - 1
)

// Name returns a file's name. It pads numbers so that a listing shows files in order.
func Name(kind string, numbers ...uint64) string {
	const zeros = "-00000000"
	var space [96]byte
	var digits [20]byte
	b := append(space[:0], kind...)
	for _, n := range numbers {
		d := strconv.AppendUint(digits[:0], n, 10)
		b = append(append(b, zeros[:max(1, len(zeros)-len(d))]...), d...)
	}
	return string(b)
}

// File is the name of one of the store's files, with its parts.
type File struct {
	Name    string
	Kind    string
	Numbers [3]uint64
}

// ParseName refuses every name that Name would not make, so the store leaves the
// files of others alone.
func ParseName(name string) (File, bool) {
	kind, rest, _ := strings.Cut(name, "-")
	f, count := File{Name: name, Kind: kind}, 0
	switch kind {
	case Meta, Stamp, ClosedStamp, Transfer:
	case Segment, Runs, Body, Vouchers, Temp:
		count = 1
	case Frames, Hashes:
		count = 2
	case Inventory:
		count = 3
	default:
		return f, false
	}
	for i := range count {
		var digits string
		digits, rest, _ = strings.Cut(rest, "-")
		n, err := strconv.ParseUint(digits, 10, 64)
		if err != nil || n > MaxNumber {
			return f, false
		}
		f.Numbers[i] = n
	}
	if kind == Segment && f.Numbers[0] > MaxSegment {
		return f, false
	}
	return f, Name(kind, f.Numbers[:count]...) == name
}

// Listing is the store's files at one moment, sorted by name.
type Listing []File

// Has reports whether a file was there.
func (l Listing) Has(name string) bool {
	_, ok := slices.BinarySearchFunc(l, name, func(f File, name string) int { return strings.Compare(f.Name, name) })
	return ok
}
