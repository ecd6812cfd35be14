package logsim

import (
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/sim"
)

// Where all members have journals, one may sign a checkpoint before its decision is
// synced, and come back from a power cut with a shorter log than it has signed. That
// is allowed under any adversary, and the oracle must not read past the log's end.
func TestPowerCutAfterSigningACheckpoint(t *testing.T) {
	s := Scenario()
	s.Play = func(w *sim.World) {
		r := newRun(w)
		r.interval = 1 << 30 // A snapshot would sync the decision.
		r.found(nil, 1)
		r.admin = newAdmin(r)
		writer := r.newClient(writerKey(0))
		// A power cut may happen to spare the unsynced frames, so try until one does not.
		for lost := false; !lost; {
			r.await("progress", r.unfinished)
			signed := uint64(len(r.oracle.leaves)) + 1
			hasSigned := func(h *host) bool { return h.promises.size == signed }
			writer.submit(atomicbcast.Plain, []byte("entry"))
			if !w.RunUntil(settle, func() bool { return slices.ContainsFunc(r.hosts, hasSigned) }) {
				w.Fail("progress", "nobody signs a checkpoint of %d entries", signed)
			}
			h := r.hosts[slices.IndexFunc(r.hosts, hasSigned)]
			h.crash(afterCheckpoint, true, 0)
			w.RunUntil(timeout, func() bool { return h.replica != nil })
			lost = h.replica.Log().Tree().Size() < signed
		}
		r.await("progress", r.unfinished)
	}
	for seed := range uint64(10) {
		result := s.Run(sim.Case{Seed: seed, Nodes: 3 + int(seed%2), Adversary: blackout})
		if result.Violation != nil {
			t.Errorf("seed %d: %v", seed, result.Violation)
		} else if result.Counts["crash: with a signed decision unsynced"] == 0 {
			t.Errorf("seed %d: the oracle did not see the signed decision lost", seed)
		}
	}
}
