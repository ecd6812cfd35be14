package report

import (
	"math"
	"slices"
	"time"
)

// MostPause is the target for how long a killed node may hold the cluster up.
const MostPause = time.Second

// mostP99 is the latency, in milliseconds, under which Pawl's throughput counts.
const mostP99 = 250

type bound string

const (
	atLeast bound = "at least"
	atMost  bound = "at most"
)

type target struct {
	name     string
	measured float64
	bound    bound
	limit    float64
}

func (t target) missed() bool {
	return (t.bound == atLeast && t.measured < t.limit) || (t.bound == atMost && t.measured > t.limit)
}

func (t target) verdict() string {
	switch {
	case math.IsNaN(t.measured) || math.IsInf(t.measured, 0):
		return "not measured"
	case t.missed():
		return "**FAIL**"
	}
	return "pass"
}

// Failed reports a missed target or a failed trial.
func (r *Results) Failed() bool {
	return slices.ContainsFunc(r.targets(), target.missed) || slices.ContainsFunc(r.Series, Series.failed)
}

// promptRate is a series' throughput, or none if it came with too much latency.
func promptRate(s Series) float64 {
	if median(p99)(s) >= mostP99 {
		return 0
	}
	return median(rate)(s)
}

func (r *Results) targets() []target {
	pawl := func(scenarios ...Scenario) selection { return r.pick(Pawl, scenarios...) }
	best := pawl(Throughput).most(promptRate)
	// A share of no throughput at all is no pass.
	share := func(all selection) float64 {
		if best == 0 {
			return math.NaN()
		}
		return all.least(median(rate)) / best
	}
	three, more := pawl(Members).variant("n = 3"), pawl(Members).where(func(s Series) bool { return s.Variant != "n = 3" })
	return []target{
		{"Throughput with p99 under 250 ms, over CometBFT's best", best / r.pick(CometBFT, Throughput).most(median(rate)), atLeast, 5},
		{"Throughput with p99 under 250 ms, over Raft's best", best / r.pick(Raft, Throughput).most(median(rate)), atLeast, 0.6},
		{"Lone message: p50 over CometBFT's", pawl(Lone).most(median(p50)) / r.pick(CometBFT, Lone).least(median(p50)), atMost, 1.0 / 3},
		{"100 ms signatures: share of throughput", share(pawl(Chip).variant(Saturated)), atLeast, 0.5},
		{"100 ms signatures: p50 of a lone message, ms", pawl(Chip).variant(OneAtATime).most(median(p50)), atMost, 350},
		{"600 ms signatures: longest pause, in signatures", pawl(SlowChip).most(highest(pause)) / 600, atMost, 8},
		{"200 one-at-a-time clients: messages/s", pawl(Clients).least(median(rate)), atLeast, 5000},
		{"A node is killed: longest pause, ms", pawl(Kill).most(highest(pause)), atMost, float64(MostPause.Milliseconds())},
		{"A node is down: least share of throughput", share(pawl(Kill)), atLeast, 0.7},
		{"A member is just in time: least share of throughput", share(pawl(SlowMember)), atLeast, 0.5},
		{"Saturation and overload: a node's peak memory, MiB", pawl(Throughput, Chip, SlowChip, Clients, Kill, SlowMember, Overload, Members, Sizes).most(highest(memory)), atMost, 512},
		{"Beside greedy clients: a modest client's p99, ms", pawl(Overload).most(median(modest(p99))), atMost, 2000},
		{"Bytes that a node receives: most at n = 5, 7 or 9, over the least at n = 3", more.most(median(received)) / three.most(lowest(received)), atMost, 1.1},
	}
}
