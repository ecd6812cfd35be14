package main

import (
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/bench/internal/peer"
	"github.com/pawl-bft/pawl/bench/internal/report"
	"github.com/pawl-bft/pawl/client"
)

const (
	// pack is how many messages go into one of a peer's transactions, when packed.
	pack = 100
	// fullWindow is all that a client will keep in flight.
	fullWindow = client.DefaultWindow / messageSize
	// justInTime leaves a member 30 ms of the default timeout for its real work.
	justInTime = 220 * time.Millisecond
	// backlog is about how long a full window takes through a slowed cluster.
	backlog = 1250 * time.Millisecond
)

// trials lists everything that is measured. windows are those of Pawl's sweep.
func trials(windows []int) []trial {
	var all []trial
	pawl := func(scenario report.Scenario, variant string, sh shape, d demand, drive driver) {
		all = append(all, pawlTrial(scenario, variant, sh, d, drive))
	}
	other := func(scenario report.Scenario, system report.System, variant string, job peer.Job) {
		all = append(all, peerTrial(scenario, system, variant, job))
	}

	// A lone message varies with the load on the host more than any other case, so each
	// pass takes it three times, far apart.
	lone := func() {
		pawl(report.Lone, "defaults", shape{}, demand{inFlight: 1}, steady)
		other(report.Lone, report.Raft, "unpacked", peer.Job{Pack: 1, Latency: true, Windows: []int{1}})
		other(report.Lone, report.CometBFT, "tuned for latency", peer.Job{Pack: 1, Latency: true, Windows: []int{1}})
	}

	for _, window := range windows {
		pawl(report.Throughput, "defaults", shape{}, demand{inFlight: window}, steady)
	}
	other(report.Throughput, report.Raft, "unpacked", peer.Job{Pack: 1, Windows: []int{512, 4096}})
	other(report.Throughput, report.Raft, "packed", peer.Job{Pack: pack, Windows: []int{16, 64, 256}})
	// CometBFT needs longer to fill its window, and acknowledges in large blocks.
	const filling, blocks = 1500 * time.Millisecond, 4 * time.Second
	other(report.Throughput, report.CometBFT, "unpacked", peer.Job{Pack: 1, Spread: true, Windows: []int{16000}, WarmUp: filling, Duration: blocks})
	other(report.Throughput, report.CometBFT, "packed", peer.Job{Pack: pack, Spread: true, Windows: []int{100, 400, 1000}, WarmUp: filling, Duration: blocks})
	other(report.Throughput, report.CometBFT, "packed, all fed", peer.Job{Pack: pack, Windows: []int{400}, WarmUp: filling, Duration: blocks})
	lone()

	const chip, slowestChip = 100 * time.Millisecond, 600 * time.Millisecond
	pawl(report.Chip, report.Saturated, shape{signing: chip}, demand{inFlight: fullWindow, cycle: backlog}, steady)
	pawl(report.Chip, report.OneAtATime, shape{signing: chip}, demand{inFlight: 1, cycle: 3 * chip}, steady)
	pawl(report.SlowChip, report.Saturated, shape{signing: slowestChip}, demand{inFlight: fullWindow, cycle: 2 * slowestChip}, steady)

	pawl(report.Clients, "200 clients", shape{}, demand{clients: 200, inFlight: 1}, steady)

	for offset, victim := range []string{"the member in use", "the next member", "the last member"} {
		pawl(report.Kill, victim, shape{}, demand{}, killing(offset))
	}
	// A member whose wormhole is slow may be caught with two signatures to make, and
	// suspected, which would let the others off. Half the delay avoids that.
	slowed := demand{inFlight: fullWindow, cycle: backlog}
	pawl(report.SlowMember, fmt.Sprint("links late by ", justInTime), shape{slowLinks: justInTime}, slowed, steady)
	for _, delay := range []time.Duration{justInTime, justInTime / 2} {
		pawl(report.SlowMember, fmt.Sprint("signatures late by ", delay), shape{slowSigning: delay}, slowed, steady)
	}
	lone()

	pawl(report.Overload, "1 greedy client", shape{}, demand{inFlight: fullWindow}, contended)
	pawl(report.Overload, "12 greedy clients", shape{}, demand{clients: 12, inFlight: fullWindow, cycle: backlog}, contended)

	for _, n := range []int{3, 5, 7, 9} {
		pawl(report.Members, fmt.Sprint("n = ", n), shape{members: n}, demand{}, steady)
	}
	pawl(report.Sizes, "32 B", shape{}, demand{size: 32}, steady)
	pawl(report.Sizes, "4 KiB", shape{}, demand{size: 4 << 10}, steady)
	pawl(report.Sizes, "1 MiB", shape{}, demand{size: 1 << 20}, steady)
	lone()
	return all
}
