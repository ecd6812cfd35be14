package divergence

import (
	"cmp"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/store"
)

// remembered is how many own snapshots can be compared. A peer that lags by more is no
// witness until it has caught up.
const remembered = 256

// snapshot is as much of a manifest as it takes to compare it.
type snapshot struct {
	instance, size uint64
	sum            [32]byte
}

func describe(m store.Manifest) snapshot { return snapshot{m.Instance, m.Size, m.Sum()} }

// history lists the own snapshots, oldest first. It is never empty and has no gaps, so
// it also tells after which instances the member took none. The zero snapshot stands for
// the start of the log.
type history []snapshot

func (h history) add(s snapshot) history {
	return append(slices.Delete(h, 0, max(0, len(h)+1-remembered)), s)
}

func (h history) newest() snapshot { return h[len(h)-1] }

// upTo returns the place of the last snapshot that is not after an instance. known is
// false if the history begins later.
func (h history) upTo(instance uint64) (i int, known bool) {
	i, exact := slices.BinarySearchFunc(h, instance, func(s snapshot, instance uint64) int { return cmp.Compare(s.instance, instance) })
	if !exact {
		i--
	}
	return i, i >= 0
}

// fits reports whether the own log, which has that size now, can have had another
// snapshot's size after its instance.
func (h history) fits(other snapshot, size uint64) bool {
	i, known := h.upTo(other.instance)
	switch {
	case !known:
		return false
	case h[i].instance == other.instance:
		size = h[i].size
	case i+1 < len(h):
		size = h[i+1].size
	}
	return h[i].size <= other.size && other.size <= size
}
