package broadcast

import "github.com/pawl-bft/pawl/rbcast"

// history holds the latest frames read from one stream, encoded, to answer pulls.
type history struct {
	pruned uint64
	frames [][]byte
	size   int
}

func (h *history) last() uint64 { return h.pruned + uint64(len(h.frames)) }

func (h *history) add(encoded []byte) {
	h.frames, h.size = append(h.frames, encoded), h.size+len(encoded)
	for h.size > Retain {
		h.size -= len(h.frames[0])
		h.frames[0] = nil
		h.frames, h.pruned = h.frames[1:], h.pruned+1
	}
}

// answer returns the frames that a pull from first on gets.
func (h *history) answer(first uint64) [][]byte {
	if first <= h.pruned || first > h.last() {
		return nil
	}
	frames, size := h.frames[first-h.pruned-1:], 0
	for i, encoded := range frames {
		// The puller counts only payloads, so allow for the rest.
		if size += len(encoded); i+1 == rbcast.PullFrames || size >= rbcast.PullBytes+rbcast.PullFrames<<10 {
			return frames[:i+1]
		}
	}
	return frames
}
