package tpm

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/google/go-tpm/tpm2"
)

// A TPM numbers every save of a session, and refuses to save any once the oldest
// saved session is a whole cycle of numbers behind: the context gap is used up. The
// kernel's resource manager saves a session after each command, and destroys it if
// that fails. When that happens after NV_Increment, the id is burnt.
//
// No command tells how many saves are left, and each trial uses one up. But the save
// that fails comes exactly one cycle after a save by another program. So a wormhole
// without a journal notes the spans of numbers in which others have saved. A cycle
// later it crosses them with commands that spend nothing, and only then signs.
//
// This lessens a nuisance, and safety does not rest on it. It does not cross the whole
// of a long span, and it cannot know the age of a session that was there before the
// wormhole was opened. It guesses that such a session is among the latest saves, as
// that of a service which started earlier in the same boot usually is.

const (
	// quietSignatures is how many signatures pass between looks while no other
	// program has a session.
	quietSignatures = 8
	// maxCrossing bounds the commands spent on one span. It covers the saves of
	// those signatures, and the first few of a program that starts among them.
	maxCrossing = 64
	// maxSkipped bounds the numbers that a TPM skips as a cycle ends: one for each
	// slot for a loaded session, and one more.
	maxSkipped = 8
	// signatureReach bounds the numbers from a look to the end of its signature.
	signatureReach = 6 + maxSkipped
)

// span is a range of save numbers, with both ends.
type span struct{ from, to uint64 }

// gapWatch knows where the context gap may end. It keeps the span in which each
// foreign session appeared, and the last span in which anybody else saved. Keeping
// all would have a wormhole repeat all the work of a busy neighbour.
type gapWatch struct {
	cycle uint64
	// last is the number of this wormhole's save at the last reading, or zero, and
	// own counts its saves since that reading ended.
	last, own uint64
	appeared  map[tpm2.TPMHandle]span
	stirred   span
	// unwatched counts the signatures since the last reading, and rested is set if
	// the wormhole has been without a session since the last look.
	unwatched int
	rested    bool
}

// observe takes the other programs' sessions, and the number of a save just made.
func (g *gapWatch) observe(foreign []tpm2.TPMHandle, number uint64) {
	var since span
	if g.last != 0 && number > g.last {
		since = span{g.last, min(number, g.last+maxCrossing)}
	} else {
		// This is the first reading, or the TPM has been reset.
		since = span{number - min(number, maxCrossing), number}
		g.appeared, g.stirred = nil, since
	}
	expected := g.last + g.own
	if number/g.cycle != g.last/g.cycle {
		expected += maxSkipped
	}
	if number > expected {
		g.stirred = since
	}
	appeared := make(map[tpm2.TPMHandle]span, len(foreign))
	for _, session := range foreign {
		known, ok := g.appeared[session]
		if !ok {
			known = since
		}
		appeared[session] = known
	}
	g.appeared, g.last, g.own, g.unwatched = appeared, number, 0, 0
	if len(foreign) == 0 {
		g.stirred = span{}
	}
}

// crossing returns how many saves must pass after the last reading before a
// signature is clear of all spans.
func (g *gapWatch) crossing() uint64 {
	spans := append(slices.Collect(maps.Values(g.appeared)), g.stirred)
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.from, b.from) })
	at := g.last
	for _, s := range spans {
		if s != (span{}) && at+signatureReach >= s.from+g.cycle {
			at = max(at, s.to+g.cycle)
		}
	}
	return at - g.last
}

// watchesGap is false with a journal, where a burnt id costs nothing.
func (w *Wormhole) watchesGap() bool { return w.link.route == managedRoute && !w.identity.Journal() }

// avoidGap runs into the end of the context gap, if that may be within the next
// signature, while nothing is spent yet.
func (w *Wormhole) avoidGap(ctx context.Context) error {
	if !w.watchesGap() {
		return nil
	}
	g := &w.gap
	g.unwatched++
	due := g.last == 0 || g.unwatched >= quietSignatures || len(g.appeared) > 0
	if !due && !g.rested {
		return nil
	}
	if err := w.lookAround(ctx, due); err != nil {
		return err
	}
	for range g.crossing() {
		if _, err := w.readCounter(ctx, w.counterRead()); err != nil {
			return err
		}
	}
	return nil
}

// lookAround lists the other programs' sessions. It takes a reading if one is due,
// or if there are any. The own session is loaded during a command, so it is not listed.
func (w *Wormhole) lookAround(ctx context.Context, due bool) error {
	foreign, err := handles(ctx, w.link, firstSavedSession)
	if err != nil {
		return err
	}
	w.gap.rested = false
	if len(foreign) == 0 && !due {
		return nil
	}
	if w.gap.cycle == 0 {
		widest, err := property(ctx, w.link, tpm2.TPMPTContextGapMax)
		if err != nil {
			return err
		}
		w.gap.cycle = uint64(widest) + 1
	}
	number, err := w.readSequence(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	w.gap.observe(foreign, number)
	return nil
}

// readSequence saves the session, to see the number of that save, and loads it again.
// In between the kernel has forgotten the session, and would leave it in the TPM for
// good if this process were killed. The lease covers just the ContextSave: a kill
// does not interrupt a command, and after ContextLoad the kernel frees the session,
// whose handle may then become another program's.
func (w *Wormhole) readSequence(ctx context.Context) (uint64, error) {
	if err := w.lease.note(ctx, w.link, firstSavedSession|w.session&slotMask); err != nil {
		return 0, err
	}
	saved, err := tpm2.ContextSave{SaveHandle: w.session}.Execute(w.link.with(ctx))
	if err == nil || !w.link.broken || errors.Is(err, errSwap) {
		w.lease.forget()
	}
	if err != nil {
		return 0, err
	}
	_, err = tpm2.ContextLoad{Context: saved.Context}.Execute(w.link.with(ctx))
	return saved.Context.Sequence, err
}

// gapUsedUp reports the kernel's symptom of a used-up context gap, or the TPM's own.
func gapUsedUp(err error) bool {
	return errors.Is(err, errSwap) || errors.Is(err, tpm2.TPMRCContextGap)
}
