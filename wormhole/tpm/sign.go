package tpm

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/wormhole"
)

// Sign implements wormhole.Wormhole. It takes six commands with a journal, and
// five without.
//
// Without a journal, Sign finishes once it has begun to spend an id, even if ctx
// ends: giving up would leave a gap. The caller must keep that certificate.
func (w *Wormhole) Sign(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (cert wormhole.Certificate, err error) {
	sign := w.signCounted
	if w.identity.Journal() {
		sign = w.signJournalled
	}
	err = w.audited(ctx, "sign", func() (err error) {
		if cert, err = sign(ctx, after, digest); err != nil {
			return err
		}
		// A bad certificate in its stream would silence this member for good.
		if w.identity.Verify(digest, cert) != nil {
			return errors.New("the TPM's attestation does not verify")
		}
		return nil
	})
	if err != nil {
		return wormhole.Certificate{}, err
	}
	return cert, nil
}

func (w *Wormhole) signJournalled(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (cert wormhole.Certificate, err error) {
	if err := w.advanceJournal(ctx, after, digest); err != nil {
		return cert, err
	}
	if err := w.reserve(ctx); err != nil {
		return cert, err
	}
	id := w.reserved
	w.reserved = 0
	if err := w.readJournal(ctx, w.journalRead().in(w.session)); err != nil {
		return cert, err
	}
	if w.journal != after.Journal.Extend(digest) {
		return cert, fmt.Errorf("%w: something else has written its journal", wormhole.ErrDiverged)
	}
	proof, err := w.attest(ctx, nil)
	return wormhole.Certificate{ID: id, Previous: after.Journal, Proof: proof}, err
}

// Prepare does the half of the next Sign that needs no digest, so that it can run
// while the caller syncs. Without a journal it does nothing, since a spent id that
// is not used would be a gap. Sign reports any trouble, and does this half again if
// the wormhole has been idle since.
func (w *Wormhole) Prepare(ctx context.Context) {
	if w.identity.Journal() {
		_ = w.audited(ctx, "prepare", func() error { return w.reserve(ctx) })
	}
}

// reserve opens the audit with the spending of an id, unless that has been done.
func (w *Wormhole) reserve(ctx context.Context) error {
	if w.reserved != 0 {
		return nil
	}
	before, err := w.readCounter(ctx, w.counterRead().opening(w.session))
	if err == nil {
		err = w.spend(ctx)
	}
	if err == nil {
		w.reserved = before + 1
	}
	return err
}

// advanceJournal records the digest, unless an earlier attempt has.
func (w *Wormhole) advanceJournal(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) error {
	fits := after.ID == 0 && after.Journal != wormhole.Digest{}
	if !fits || w.journal != after.Journal {
		if err := w.readJournal(ctx, w.journalRead()); err != nil {
			return err
		}
	}
	switch {
	case fits && w.journal == after.Journal:
		_, err := w.link.run(ctx, nvExtend(w.identity.journal.handle, w.password, digest[:]))
		return err
	case fits && w.journal == after.Journal.Extend(digest):
		return nil
	}
	return diverged(wormhole.Mark{Journal: w.journal}, after)
}

func (w *Wormhole) signCounted(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (cert wormhole.Certificate, err error) {
	if err := w.avoidGap(ctx); err != nil {
		return cert, err
	}
	before, err := w.readCounter(ctx, w.counterRead().opening(w.session))
	if err != nil {
		return cert, err
	}
	if at := (wormhole.Mark{ID: before}); at != after {
		return cert, diverged(at, after)
	}
	if err := ctx.Err(); err != nil {
		return cert, err
	}
	ctx = context.WithoutCancel(ctx)
	if err := w.spend(ctx); err != nil {
		return cert, err
	}
	if _, err := w.link.run(ctx, hash(digest[:]).in(w.session)); err != nil {
		return cert, err
	}
	proof, err := w.attest(ctx, nil)
	return wormhole.Certificate{ID: before + 1, Proof: proof}, err
}

// spend moves the counter on, and has the session witness where it landed.
func (w *Wormhole) spend(ctx context.Context) error {
	if _, err := w.link.run(ctx, nvIncrement(w.identity.counter.handle, w.password).in(w.session)); err != nil {
		return err
	}
	_, err := w.readCounter(ctx, w.counterRead().in(w.session))
	return err
}

func (w *Wormhole) attest(ctx context.Context, qualifier []byte) ([]byte, error) {
	response, err := w.link.run(ctx, getAuditDigest(w.session, w.key, w.config.EndorsementPassword, w.password, qualifier))
	if err != nil {
		return nil, err
	}
	return parseProof(response)
}

// Mark implements wormhole.Wormhole.
func (w *Wormhole) Mark(ctx context.Context) (mark wormhole.Mark, err error) {
	err = w.do(ctx, "read the mark", func() (err error) {
		if w.identity.Journal() {
			err = w.readJournal(ctx, w.journalRead())
			mark.Journal = w.journal
		} else {
			mark.ID, err = w.readCounter(ctx, w.counterRead())
		}
		return err
	})
	return mark, err
}

func (w *Wormhole) counterRead() command {
	return nvRead(w.identity.counter.handle, w.password, counterSize)
}

func (w *Wormhole) journalRead() command {
	return nvRead(w.identity.journal.handle, w.password, journalSize)
}

func (w *Wormhole) readCounter(ctx context.Context, read command) (uint64, error) {
	b, err := w.link.read(ctx, read)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(b), nil
}

func (w *Wormhole) readJournal(ctx context.Context, read command) error {
	b, err := w.link.read(ctx, read)
	if err == nil {
		w.journal = wormhole.Digest(b)
	}
	return err
}

func diverged(at, after wormhole.Mark) error {
	return fmt.Errorf("%w: it stands at %s, not at %s", wormhole.ErrDiverged, at, after)
}
