// Package logsim runs whole members in the simulator: internal/member/replica on the
// real store, over a disk in memory that fails and loses power.
//
// A host carries out one replica's effects, as package node does. A liar is a
// host that edits what its replica would sign and send. Clients, operators and an
// admin make the load, and an oracle checks what every correct member does.
package logsim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	timeout = 10 * sim.Latency
	// settle is how long the cluster has to finish its work, and then again to
	// converge, once the faults stop. The liars never stop.
	settle = 30 * time.Second
	// maxNodes leaves room for a member that joins.
	maxNodes = 15
)

// Scenario returns the scenario "atomicbcast".
func Scenario() sim.Scenario {
	return sim.Scenario{
		Name:        "atomicbcast",
		Summary:     "whole members: the log, recovery, snapshots, agreements and membership",
		Adversaries: adversaries(),
		MinNodes:    1,
		MaxNodes:    maxNodes,
		// Three members leave the least slack, and cost a tenth of what seven do.
		Sizes: []int{3, 4, 3, 5, 3, 7, 3, 3, 4, 3, 3, 5, 3, 4, 3, 3},
		Play:  play,
	}
}

// run is one play.
type run struct {
	*sim.World
	oracle *oracle
	// peers joins the hosts, and front joins them to the clients.
	peers *sim.Network[wire.Envelope]
	front *sim.Network[exchange]

	// hosts lists all that have ever run. A host's party is its place, from 1.
	hosts   []*host
	clients []*client
	admin   *admin
	topics  []*topic

	absences absences
	// owed counts the faults that are still to come after the storm.
	owed int
	// The liars' plans are nil unless the adversary has one.
	plot        *plot
	withholding *withholding
	squander    squander
	// eagerReads is how many more acknowledgements a reader follows with a barrier.
	eagerReads int
	// nondeterministic is set if every member starts with an application of its own.
	nondeterministic bool

	first *roster.Roster
	// journals is the share of wormholes that have a journal.
	journals float64
	interval uint64
	retain   uint64
	store    store.Options
	// window and wasteLimit are zero for the defaults.
	window     atomicbcast.Window
	wasteLimit int
}

// newRun draws the members' settings, and lays the networks.
func newRun(w *sim.World) *run {
	r := &run{
		World:    w,
		interval: sim.Pick[uint64](w, 1, 20<<10, 60<<10, 1<<30),
		retain:   sim.Pick[uint64](w, 0, 1, 4),
		store: store.Options{
			SegmentSize: sim.Pick[int64](w, 1<<10, 4<<10, 1<<20),
			IndexSlots:  sim.Pick(w, 8, 64),
			ChunkSize:   sim.Pick(w, 128, 512),
			Rand:        randomBytes{w},
		},
	}
	r.oracle = newOracle(r)
	r.peers = sim.NewNetwork(w, sim.Lossy, describe, func(from, to int, e wire.Envelope) { r.hosts[to-1].receive(r.hosts[from-1], e) })
	r.front = sim.NewNetwork(w, sim.Lossy, exchange.String, r.exchanged)
	return r
}

func play(w *sim.World) {
	w.StormFor(w.Between(5*timeout, 25*timeout))
	r := newRun(w)
	r.conspire()
	if r.squander != noSquander || w.Chance(0.4) {
		// As with the defaults, the limit is at least six windows.
		r.window = atomicbcast.Window{Weight: sim.Pick(w, 16<<10, 48<<10, 96<<10), Frames: sim.Pick(w, 64, 256)}
		r.wasteLimit = 600 << 10
	}
	if r.squander == blame {
		r.window.Weight = 96 << 10 // A smaller one lets too little be wasted at a time.
	}
	r.found(r.drawLiars(), r.drawJournals())
	for i := range 1 + w.Rand.IntN(3) {
		r.newClient(writerKey(i)).plan()
	}
	r.planAgreements()
	r.planBarriers()
	r.admin = newAdmin(r)
	r.planFaults()
	if slices.ContainsFunc(r.hosts, func(h *host) bool { return !h.hole.Journaled() }) || r.journals < 1 {
		r.admin.watch()
	}

	w.RunFor(w.Storm())
	r.await("progress", r.unfinished)
	if r.endAbsences() {
		r.await("progress", r.unfinished)
	}
	goal := r.oracle.goal()
	r.await("RB2", func() string { return r.unconverged(goal) })
	r.await("divergence", r.unmended)
}

// await runs until nothing is outstanding.
func (r *run) await(property string, outstanding func() string) {
	for end := r.Elapsed() + settle; ; r.RunFor(timeout / 2) {
		what := outstanding()
		if what == "" {
			return
		}
		if r.Elapsed() >= end {
			r.Fail(property, "%s, %v after the faults stopped%s", what, settle, r.statuses())
		}
	}
}

// unfinished names work that the cluster still owes.
func (r *run) unfinished() string {
	r.admin.tend()
	if r.owed > 0 {
		return "the adversary has not finished"
	}
	for _, c := range r.clients {
		if c.planned > 0 || len(c.unacknowledged) > 0 {
			return fmt.Sprintf("client %d still waits", c.party)
		}
	}
	for _, h := range r.seated() {
		if h.replica == nil || h.replica.Status().State != replica.Ordering {
			return fmt.Sprintf("member %d is not ordering", h.number)
		}
		// A member that a faulty writer has put in debt takes nothing, not even a barrier.
		if len(h.barriers) > 0 && r.squander != blame {
			return fmt.Sprintf("member %d has not passed its barrier", h.number)
		}
		if h.astray != nil {
			return fmt.Sprintf("member %d has not noticed that a restart left it out", h.number)
		}
		for _, t := range r.topics {
			if !slices.Contains(t.told, h) {
				return fmt.Sprintf("member %d has no decision in agreement %q", h.number, t.Name)
			}
		}
	}
	return ""
}

// unconverged names something that one correct member had, and another lacks.
func (r *run) unconverged(g goal) string {
	for _, h := range r.seated() {
		if h.replica == nil || h.cosigned.Size < g.size {
			return fmt.Sprintf("member %d has no checkpoint over all %d entries", h.number, g.size)
		}
		if h.trouble.rotten {
			if err := h.scrub(); err != nil {
				return fmt.Sprintf("member %d has not mended its folder: %v", h.number, err)
			}
		}
		for _, stream := range h.replica.Streams() {
			if h.replica.Store().LastPosition(stream) < g.frames[stream] {
				return fmt.Sprintf("member %d lacks frame %d.%d", h.number, stream, g.frames[stream])
			}
		}
	}
	return ""
}

// seated lists the correct hosts that the admin has left in the cluster, and that
// are not away.
func (r *run) seated() []*host {
	return slices.DeleteFunc(slices.Clone(r.hosts), func(h *host) bool {
		return h.liar != nil || h.trouble.away || !r.admin.roster.Seats(h.number, h.key)
	})
}

func (r *run) statuses() string {
	var b strings.Builder
	for _, h := range r.hosts {
		fmt.Fprintf(&b, "\nmember %d", h.number)
		if h.liar != nil {
			b.WriteString(", a liar")
		}
		if h.replica == nil {
			b.WriteString(": down")
			continue
		}
		s := h.replica.Status()
		fmt.Fprintf(&b, ": epoch %d, decided %d, round %d, size %d, cosigned %d, linked to %v, suspects %v. %s",
			s.Epoch, s.Decided, s.Round, h.replica.Log().Tree().Size(), h.cosigned.Size, s.Linked, s.Suspected, s.Reason)
	}
	return b.String()
}
