// Package tune fits the Go runtime to a process that does nothing but run Pawl.
// Its settings hold for the whole process, so only programs call it.
package tune

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// Between collections the heap may grow by half, and by what is allocated in one
// period on top of that. So a busy process does not collect dozens of times a second,
// and a quiet one uses the same memory again while the caches still hold it.
const (
	period                = 500 * time.Millisecond
	leastExtra, mostExtra = 4 << 20, 32 << 20
	// A percentage holds until the next collection has been seen. mostPercent
	// bounds what it allows if the heap has grown meanwhile.
	leastPercent, mostPercent = 50, 400
)

// Collector paces the garbage collector from now on, unless GOGC is set.
func Collector() {
	if os.Getenv("GOGC") == "" {
		pace(measure())
	}
}

// heap is the state of the heap at one time.
type heap struct {
	at              time.Time
	live, allocated uint64
}

func measure() heap {
	s := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(s)
	return heap{at: time.Now(), live: s[0].Value.Uint64(), allocated: s[1].Value.Uint64()}
}

// pace sets the percentage after each collection, which it learns of by the
// cleanup of an object that nothing refers to.
func pace(before heap) {
	runtime.AddCleanup(new(heap), func(before heap) {
		now := measure()
		debug.SetGCPercent(percent(before, now))
		pace(now)
	}, before)
}

func percent(before, now heap) int {
	perPeriod := float64(now.allocated-before.allocated) * float64(period) / float64(max(1, now.at.Sub(before.at)))
	extra := min(max(perPeriod, leastExtra), mostExtra)
	return int(min(leastPercent+100*extra/float64(max(1, now.live)), mostPercent))
}
