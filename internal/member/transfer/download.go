package transfer

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// chunksInFlight is how many chunks one peer is asked for at a time.
const chunksInFlight = 4

// Pull asks one peer for one chunk.
type Pull struct{ Peer, Index int }

// download spreads the chunks of one snapshot over the peers.
type download struct {
	*Offer
	// sender is the peer on whose offer it was chosen.
	sender int
	// Each chunk that is not on disk is either missing or in requests.
	missing  []int
	requests []request
	// resting says until when a peer that failed to deliver is not asked.
	resting map[int]time.Time
	// active is when the download was last resumed or brought a chunk. progressed is
	// set if it has brought one since it was resumed.
	active     time.Time
	progressed bool
}

type request struct {
	Pull
	deadline time.Time
}

func (d *download) is(o *Offer) bool { return d.Manifest.Instance == o.Manifest.Instance }

// resume gives every peer a new chance.
func (d *download) resume(now time.Time, sender int) {
	d.sender, d.resting, d.active, d.progressed = sender, map[int]time.Time{}, now, false
}

// request keeps every peer busy. It reports false if the download has stalled: there
// is nobody left to ask, or each in turn has failed to deliver.
func (d *download) request(now time.Time, timeout time.Duration, linked peers.List, e *Effects) bool {
	patience := step.StuckTimeouts * timeout
	for _, r := range slices.Clone(d.requests) {
		if e.Due(now, r.deadline) {
			d.rest(r.Peer, now.Add(patience))
		}
	}
	if e.Due(now, d.active.Add(2*patience)) {
		for _, p := range linked {
			d.cancel(p.Number)
		}
		return false
	}
	line := d.senderFirst(linked)
	for range chunksInFlight {
		for _, p := range line {
			if len(d.missing) == 0 || d.asked(p.Number) == chunksInFlight || !e.Due(now, d.resting[p.Number]) {
				continue
			}
			r := request{Pull{Peer: p.Number, Index: d.missing[0]}, now.Add(patience)}
			d.missing, d.requests, e.Pulls = d.missing[1:], append(d.requests, r), append(e.Pulls, r.Pull)
			e.Wake(r.deadline)
		}
	}
	return len(d.requests) > 0
}

// senderFirst gives the order in which peers are asked. Whoever is first gets the last
// missing chunk, and a liar can sit on that until the download stalls, by linking anew
// before each deadline. A stall counts against the sender, so with the sender first, a
// liar that does so loses its place.
func (d *download) senderFirst(linked peers.List) peers.List {
	i := slices.IndexFunc(linked, func(p *peers.Peer) bool { return p.Number == d.sender })
	if i <= 0 {
		return linked
	}
	return slices.Concat(linked[i:], linked[:i])
}

func (d *download) asked(peer int) (count int) {
	for _, r := range d.requests {
		if r.Peer == peer {
			count++
		}
	}
	return count
}

func (d *download) find(peer, index int) int {
	return slices.IndexFunc(d.requests, func(r request) bool { return r.Pull == Pull{peer, index} })
}

func (d *download) stored(now time.Time, peer, index int) {
	i := d.find(peer, index)
	d.requests, d.active, d.progressed = slices.Delete(d.requests, i, i+1), now, true
}

// rest leaves a peer alone for a while, and asks others for what it owes.
func (d *download) rest(peer int, until time.Time) {
	d.resting[peer] = until
	d.cancel(peer)
}

func (d *download) cancel(peer int) {
	for _, r := range d.requests {
		if r.Peer == peer {
			d.missing = append(d.missing, r.Index)
		}
	}
	d.requests = slices.DeleteFunc(d.requests, func(r request) bool { return r.Peer == peer })
}
