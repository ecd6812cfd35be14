package tpmtest

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/tpmtest/conformance"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// maxLap bounds the signatures that take the counter past a flash write.
const maxLap = 256

// kept is where the first step has left its wormholes.
type kept struct {
	Version int    `json:"version"`
	Boot    uint32 `json:"boot"`
	// Counter is the last id of the wormhole without a journal.
	Counter uint64 `json:"counter"`
	// JournalID and Journal are the last id and the journal of the other.
	JournalID uint64          `json:"journal_id"`
	Journal   wormhole.Digest `json:"journal"`
}

// keep first takes the counter past a flash write. Short of that, the jump after a
// power cut would hide a TPM that never stores its counter.
func (t *test) keep(ctx context.Context) error {
	k := kept{Version: keptVersion, Boot: t.report.info.Boot}
	var err error
	k.Counter, _, err = t.sign(ctx, false, min(t.report.info.SignaturesPerWrite, maxLap))
	if err != nil {
		return err
	}
	k.JournalID, k.Journal, err = t.sign(ctx, true, 1)
	if err != nil {
		return err
	}
	if err := t.folder.writeKept(k); err != nil {
		return err
	}
	t.report.Kept = true
	return nil
}

// sign opens a wormhole, signs n times, and returns the last id and the journal's value.
func (t *test) sign(ctx context.Context, journal bool, n uint64) (id uint64, _ wormhole.Digest, err error) {
	w, err := tpm.Open(ctx, t.Config, t.folder.wormhole(journal))
	if err != nil {
		return 0, wormhole.Digest{}, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	at, err := w.Mark(ctx)
	for ; err == nil && n > 0; n-- {
		digest := conformance.Digest(int(n))
		var cert wormhole.Certificate
		cert, err = w.Sign(ctx, at, digest)
		id, at = cert.ID, cert.After(digest)
	}
	return id, at.Journal, err
}

func (t *test) mark(ctx context.Context, journal bool) (_ wormhole.Mark, err error) {
	w, err := tpm.Open(ctx, t.Config, t.folder.wormhole(journal))
	if err != nil {
		return wormhole.Mark{}, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	return w.Mark(ctx)
}

// afterReboot keeps the wormholes for another try, until it has a verdict. A reboot
// is not made twice because of a mistyped password.
func (t *test) afterReboot(ctx context.Context, k kept) error {
	t.report.Kept = true
	counter, counterErr := t.mark(ctx, false)
	journal, journalErr := t.mark(ctx, true)
	for _, err := range []error{counterErr, journalErr} {
		if err != nil && !errors.Is(err, wormhole.ErrNotEnrolled) {
			return err
		}
	}
	lost := errors.Join(counterErr, journalErr)
	// A rollback can bring the old boot's number back, so the marks count too.
	if lost == nil && t.report.info.Boot == k.Boot && counter.ID == k.Counter && journal.Journal == k.Journal {
		return errors.New("the TPM has not restarted since the first step; reboot or cut the power, or give --clean to abandon the test")
	}
	if err := t.folder.forgetKept(); err != nil {
		return err
	}
	t.report.Kept = false

	const group = "after a reboot"
	t.note(ctx, Result{Group: group, Promise: "the keys and the indices survive", Err: lost})
	if lost != nil {
		return nil
	}
	t.note(ctx, counterResult(group, "the counter does not go back", k.Counter, counter.ID))
	if counter.ID > k.Counter {
		t.note(ctx, jumpResult(group, k.Counter, counter.ID, t.report.info.SignaturesPerWrite-1))
	}
	holds := Result{Group: group, Promise: "the journal holds"}
	if journal.Journal != k.Journal {
		holds.Err = fmt.Errorf("it stands at %s, and stood at %s", journal, wormhole.Mark{Journal: k.Journal})
	}
	t.note(ctx, holds)
	_, _, counterErr = t.sign(ctx, false, 1)
	id, _, journalErr := t.sign(ctx, true, 1)
	t.note(ctx, Result{Group: group, Promise: "both wormholes sign", Err: errors.Join(counterErr, journalErr)})
	if journalErr == nil {
		t.note(ctx, counterResult(group, "the counter beside the journal does not go back", k.JournalID, id-1))
	}
	return nil
}

func counterResult(group, promise string, before, after uint64) Result {
	r := Result{Group: group, Promise: promise}
	switch {
	case after < before:
		r.Finding = fmt.Sprint("back by ", before-after)
		r.Err = fmt.Errorf("it went from %d to %d, so this TPM can certify two digests under one id", before, after)
	case after == before:
		r.Finding = "no jump"
	default:
		r.Finding = fmt.Sprint("jumped by ", after-before)
	}
	return r
}

// jumpResult holds the TPM to the rule by which a member tells a power cut from an old data folder.
func jumpResult(group string, before, after, orderlyCount uint64) Result {
	r := Result{Group: group, Promise: "the jump sets the counter's low bits"}
	if !(doubt.Trace{Counter: before}).Explains(after, orderlyCount) {
		r.Err = fmt.Errorf("it went from %d to %d, not to %d, so a member without a journal would doubt its data folder after a power cut",
			before, after, before|orderlyCount)
	}
	return r
}
