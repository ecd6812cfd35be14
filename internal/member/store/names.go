package store

import (
	"strconv"
	"strings"
)

// The kinds of file. A name is a kind followed by the numbers shown.
const (
	metaFile     = "meta"
	markFile     = "mark"
	closedFile   = "closed"
	transferFile = "transfer"
	segmentFile  = "log"      // segment
	framesFile   = "frames"   // stream, part
	runsFile     = "runs"     // part
	hashesFile   = "hashes"   // level, part
	pointFile    = "point"    // instance, size, segment
	bodyFile     = "snapshot" // instance
	vouchersFile = "vouchers" // instance
	tempFile     = "temp"     // serial
	asidePrefix  = "aside"    // instance, then the file's former name
)

// fileName pads numbers so that a listing shows files in order.
func fileName(kind string, numbers ...uint64) string {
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

// listed is a file of the store's, found in the folder.
type listed struct {
	name    string
	kind    string
	numbers [3]uint64
}

// parseName refuses every name that fileName would not make, so the store
// leaves the files of others alone.
func parseName(name string) (listed, bool) {
	kind, rest, _ := strings.Cut(name, "-")
	f, count := listed{name: name, kind: kind}, 0
	switch kind {
	case metaFile, markFile, closedFile, transferFile:
	case segmentFile, runsFile, bodyFile, vouchersFile, tempFile:
		count = 1
	case framesFile, hashesFile:
		count = 2
	case pointFile:
		count = 3
	default:
		return f, false
	}
	for i := range count {
		var digits string
		digits, rest, _ = strings.Cut(rest, "-")
		n, err := strconv.ParseUint(digits, 10, 64)
		if err != nil || n > maxNumber {
			return f, false
		}
		f.numbers[i] = n
	}
	if kind == segmentFile && f.numbers[0] > maxSegment {
		return f, false
	}
	return f, fileName(kind, f.numbers[:count]...) == name
}

func (s *Store) list() ([]listed, error) {
	names, err := s.fs.List()
	var files []listed
	for _, name := range names {
		if f, ok := parseName(name); ok {
			files = append(files, f)
		}
	}
	return files, err
}
