package load

import (
	"math"
	"math/bits"
	"time"
)

// precision is how many bits after a duration's leading one choose its bucket.
const precision = 7

// histogram counts durations of any length, to within one part in 128.
type histogram struct {
	buckets [(64 - precision) << precision]uint64
	count   uint64
	longest time.Duration
}

func (h *histogram) add(d time.Duration, count uint64) {
	d = max(d, 0)
	shift := max(bits.Len64(uint64(d))-precision-1, 0)
	h.buckets[shift<<precision+int(d>>shift)] += count
	h.count += count
	h.longest = max(h.longest, d)
}

// quantile errs on the long side: it returns the top of a bucket.
func (h *histogram) quantile(q float64) time.Duration {
	rank := uint64(math.Ceil(q * float64(h.count)))
	var seen uint64
	for i := range h.buckets {
		seen += h.buckets[i]
		if seen >= rank {
			shift := max(i>>precision-1, 0)
			return min(time.Duration(uint64(i-shift<<precision+1)<<shift-1), h.longest)
		}
	}
	return h.longest
}
