package logsim

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// promises is what a member has told others, and so must still hold after a crash.
type promises struct {
	// size is that of the largest checkpoint that it has signed.
	size uint64
	// instance is the last of which it has told an operator, or has a snapshot.
	instance uint64
	// durable is the last instance whose decision it has synced.
	durable uint64
	// unchecked holds the checkpoints that it has signed in this step.
	unchecked []ledger.Checkpoint
}

func (o *oracle) recovered(h *host) {
	if h.liar != nil {
		return
	}
	h.promises.unchecked = nil
	if h.trouble.forgetful {
		h.promises = promises{}
		o.waste.fresh++
	}
	o.locate(h)
	if h.astray != nil {
		return
	}
	if size := h.replica.Log().Tree().Size(); size < h.promises.size {
		if flaw := o.unbacked(h, o.grew[h.promises.size]); flaw != "" {
			o.Fail("durability", "member %d signed a checkpoint of %d entries, has %d after a crash, and %s", h.number, h.promises.size, size, flaw)
		}
		o.Count("crash: with a signed decision unsynced")
	}
	if promised := max(h.promises.instance, h.promises.durable); h.decided < promised {
		o.Fail("durability", "member %d stood by instance %d, and has decided %d after a crash", h.number, promised, h.decided)
	}
	h.promises.durable = h.decided
	o.tended(h)
}

func (o *oracle) signed(h *host, statement []byte) {
	if h.liar != nil {
		return
	}
	// A process that has crashed in the middle of a step sends and stores nothing more.
	if s, ok := parseRestart(statement); ok && h.replica != nil {
		h.checkRestartSignature()
		o.signedRestart(h, s)
	}
	if !bytes.HasPrefix(statement, []byte("pawl/")) {
		return
	}
	if c, err := ledger.Peek(cluster, append(slices.Clip(statement), '\n')); err == nil {
		h.promises.unchecked = append(h.promises.unchecked, c)
	}
}

// unbacked says why a member may not have forgotten a decision whose checkpoint it
// signed, or returns nothing. That the same is decided again is the check of MVC2, and
// what it tells readers meanwhile that of published.
func (o *oracle) unbacked(h *host, d *atomicbcast.Decision) string {
	member := h.replica
	mayGap := func(other *host) bool {
		return member.Roster().Seats(other.number, other.key) && !other.hole.Journaled()
	}
	switch {
	case slices.ContainsFunc(o.hosts, mayGap):
		return "a blackout could abandon the instance"
	case d == nil || member.Status().Decided+1 != d.Instance:
		return "has lost more than the last decision"
	}
	for i, stream := range member.Streams() {
		held := member.Store().LastPosition(stream)
		drafts, _ := member.Store().Drafts(stream) // A damaged draft is one that it lacks.
		if slices.ContainsFunc(drafts, func(f store.Frame) bool { return f.Position == held+1 }) {
			held++
		}
		if held < d.Cut[i] {
			return fmt.Sprintf("lacks frame %d.%d", stream, d.Cut[i])
		}
	}
	return ""
}
