// Package twinhash computes SHA-256 of many short inputs, two at a time.
//
// The log needs two short hashes for every message on every member, which is the
// largest cost of ordering. One hash leaves the processor's SHA unit idle half the
// time, since each round waits for the last, so a second runs almost for free.
// Where there is no such unit, and under the purego tag, it is crypto/sha256.
package twinhash

import (
	"crypto/sha256"
	"encoding/binary"
)

// MaxInput bounds an input. Longer ones gain little from pairing.
const MaxInput = laneSize - minPadding

const (
	laneSize   = 16 * sha256.BlockSize
	minPadding = 1 + 8
)

// Hasher pairs up inputs. Its zero value is ready.
type Hasher struct {
	lanes [2][laneSize]byte
	// waiting is where the hash of the input in lane 0 is to go, and length is
	// that input's.
	waiting *[sha256.Size]byte
	length  int
}

// Buffer returns an empty slice to append the next input to.
func (h *Hasher) Buffer() []byte {
	if h.waiting == nil {
		return h.lanes[0][:0:MaxInput]
	}
	return h.lanes[1][:0:MaxInput]
}

// Sum hashes the first length bytes of the last Buffer into out, by the time that
// Flush returns.
func (h *Hasher) Sum(out *[sha256.Size]byte, length int) {
	switch {
	case h.waiting == nil:
		h.waiting, h.length = out, length
	case available && blocks(length) == blocks(h.length):
		pad(&h.lanes[0], h.length)
		pad(&h.lanes[1], length)
		sumPair(h.waiting, out, &h.lanes, blocks(length))
		h.waiting = nil
	default:
		*out = sha256.Sum256(h.lanes[1][:length])
		h.Flush()
	}
}

// Flush finishes an input that has found no partner.
func (h *Hasher) Flush() {
	if h.waiting != nil {
		*h.waiting, h.waiting = sha256.Sum256(h.lanes[0][:h.length]), nil
	}
}

func blocks(length int) int { return (length + minPadding + sha256.BlockSize - 1) / sha256.BlockSize }

// pad is section 5.1.1 of FIPS 180-4.
func pad(lane *[laneSize]byte, length int) {
	end := blocks(length) * sha256.BlockSize
	lane[length] = 0x80
	clear(lane[length+1 : end-8])
	binary.BigEndian.PutUint64(lane[end-8:], uint64(length)*8)
}
