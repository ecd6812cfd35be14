package sim

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/pawl-bft/pawl/wormhole"
)

// proof stands in for a signature. A certificate is good if the wormhole
// remembers issuing it, so there is nothing to forge and nothing to compute.
const proof = "sim"

// Wormhole is both sides of a wormhole, with the contract of the real ones and no
// cryptography. It survives its member's crashes. A liar may call any method:
// they are what a host can make its TPM do.
type Wormhole struct {
	origin  wormhole.Mark
	counter uint64
	jump    uint64
	// journal is previous extended with recorded. All are zero without a journal.
	journal, previous, recorded wormhole.Digest
	issued                      map[issue]struct{}
}

type issue struct {
	id               uint64
	previous, digest wormhole.Digest
}

var (
	_ wormhole.Wormhole = (*Wormhole)(nil)
	_ wormhole.Verifier = (*Wormhole)(nil)
)

// NewWormhole returns a freshly enrolled wormhole, with or without a journal.
func (w *World) NewWormhole(journal bool) *Wormhole {
	h := &Wormhole{counter: 1 + w.Rand.Uint64N(1000), jump: 255, issued: map[issue]struct{}{}}
	if journal {
		binary.BigEndian.PutUint64(h.journal[:], w.Rand.Uint64()|1)
	}
	h.origin = h.At()
	return h
}

// At returns where the wormhole stands.
func (h *Wormhole) At() wormhole.Mark {
	if h.Journaled() {
		return wormhole.Mark{Journal: h.journal}
	}
	return wormhole.Mark{ID: h.counter}
}

// Journaled reports whether the wormhole keeps a journal.
func (h *Wormhole) Journaled() bool { return h.journal != wormhole.Digest{} }

// Record is the first half of Sign: it extends the journal, unless that already
// holds the result. Calling it alone is a crash in the middle of signing.
func (h *Wormhole) Record(after wormhole.Mark, digest wormhole.Digest) error {
	switch {
	case h.Journaled() && after == wormhole.Mark{Journal: h.previous} && digest == h.recorded:
	case after != h.At():
		return fmt.Errorf("%w: it is at %v, not %v", wormhole.ErrDiverged, h.At(), after)
	case h.Journaled():
		h.previous, h.recorded, h.journal = h.journal, digest, h.journal.Extend(digest)
	}
	return nil
}

// SetJump chooses the bits that a power cut sets in the counter: a TPM's orderly count.
func (h *Wormhole) SetJump(bits uint64) { h.jump = bits }

// Jump returns those bits.
func (h *Wormhole) Jump() uint64 { return h.jump }

// CutPower makes the counter jump, as a TPM's does.
func (h *Wormhole) CutPower() { h.counter |= h.jump }

// Burn spends ids on nothing.
func (h *Wormhole) Burn(ids uint64) { h.counter += ids }

// Certify is Sign without a context.
func (h *Wormhole) Certify(after wormhole.Mark, digest wormhole.Digest) (wormhole.Certificate, error) {
	if err := h.Record(after, digest); err != nil {
		return wormhole.Certificate{}, err
	}
	h.counter++
	cert := wormhole.Certificate{ID: h.counter, Previous: h.previous, Proof: []byte(proof)}
	h.issued[issue{cert.ID, cert.Previous, digest}] = struct{}{}
	return cert, nil
}

// Sign implements wormhole.Wormhole.
func (h *Wormhole) Sign(_ context.Context, after wormhole.Mark, digest wormhole.Digest) (wormhole.Certificate, error) {
	return h.Certify(after, digest)
}

// Mark implements wormhole.Wormhole.
func (h *Wormhole) Mark(context.Context) (wormhole.Mark, error) { return h.At(), nil }

// Close implements wormhole.Wormhole.
func (h *Wormhole) Close() error { return nil }

// Verify implements wormhole.Verifier.
func (h *Wormhole) Verify(digest wormhole.Digest, cert wormhole.Certificate) error {
	if _, ok := h.issued[issue{cert.ID, cert.Previous, digest}]; !ok || string(cert.Proof) != proof {
		return wormhole.ErrInvalid
	}
	return nil
}

// Origin implements wormhole.Verifier.
func (h *Wormhole) Origin() wormhole.Mark { return h.origin }
