package sim

import (
	"context"
	"runtime"
	"runtime/debug"
	"sync"
)

// Summary is the outcome of many runs.
type Summary struct {
	// Runs counts the runs that were played.
	Runs   int
	Counts Counts
	// Failed is the violation with the lowest seed, or nil.
	Failed *Result
}

// Sweep runs seeds consecutive seeds from first.Seed on, using every core. It
// stops early at a violation, or when ctx ends.
func (s Scenario) Sweep(ctx context.Context, first Case, seeds int) Summary {
	// Runs make much garbage and keep little, so the default would spend half the
	// time collecting a heap of a few megabytes.
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	var (
		mu      sync.Mutex
		started int
		sum     = Summary{Counts: Counts{}}
		workers sync.WaitGroup
	)
	// Seeds start in order and every started run ends, so which violation is
	// reported does not depend on the number of cores.
	next := func() (Case, bool) {
		mu.Lock()
		defer mu.Unlock()
		if started >= seeds || sum.Failed != nil || ctx.Err() != nil {
			return Case{}, false
		}
		c := first
		c.Seed += uint64(started)
		started++
		return c, true
	}
	record := func(r Result) {
		mu.Lock()
		defer mu.Unlock()
		sum.Runs++
		for branch, n := range r.Counts {
			sum.Counts[branch] += n
		}
		if r.Violation != nil && (sum.Failed == nil || r.Seed < sum.Failed.Seed) {
			sum.Failed = &r
		}
	}
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for c, ok := next(); ok; c, ok = next() {
				record(s.Run(c))
			}
		})
	}
	workers.Wait()
	return sum
}
