package tpm

import (
	"bytes"
	"math/big"
	"slices"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

// liar is a host whose TPM is a test's, so it may also cut the power and clear it.
type liar struct {
	*host
	rig *rig
}

func newLiar(t *testing.T, journal bool) liar {
	r := newRig(t, onSocket(t), journal)
	require.NoError(t, r.w.Close())
	h := liar{newHost(r.w, nil), r}
	h.T = t
	h.connect()
	return h
}

func (h liar) connect() {
	l, err := h.w.config.connect(h.Context())
	h.must(err)
	h.link = l
	h.rig.Cleanup(l.close)
}

func (h liar) cutPower() {
	h.rig.powerCut()
	clear(h.sessions[:])
	h.connect()
}

func TestLiesFail(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		own := map[bool][]lie{true: journalLies, false: counterLies}[journal]
		for _, lie := range slices.Concat(sessionLies, own) {
			t.Run(lie.promise, func(t *testing.T) { lie.try(newLiar(t, journal).host) })
		}
	})
}

func TestWormholeNoticesARedefinedJournal(t *testing.T) {
	h := newLiar(t, true)
	first := h.honest(digestA)
	h.redefine(journalTemplate(h.id.journal.handle, h.id.tag))
	h.run(nvExtend(h.id.journal.handle, h.w.password, digestB[:]))
	h.link.close()
	h.rig.open()
	_, err := h.rig.w.Sign(t.Context(), first.After(digestA), digestB)
	wantError(t, err, wormhole.ErrDiverged)
}

// A saved session outlives a suspend. Were the TPM to resume from a state that it
// saved before the session was used, the session would name a second digest.
func TestSuspendCannotReplayASession(t *testing.T) {
	for _, used := range []bool{false, true} {
		h := newLiar(t, false)
		s := h.session()
		id := h.count(s)
		saved, err := tpm2.ContextSave{SaveHandle: s}.Execute(h.link.with(t.Context()))
		require.NoError(t, err)
		finish := func(digest wormhole.Digest) error {
			if _, err := (tpm2.ContextLoad{Context: saved.Context}).Execute(h.link.with(t.Context())); err != nil {
				return err
			}
			h.name(s, digest)
			h.accepted(digest, h.certificate(id, wormhole.Digest{}, h.audit(s, nil)))
			return nil
		}
		_, err = tpm2.Shutdown{ShutdownType: tpm2.TPMSUState}.Execute(h.link.with(t.Context()))
		if require.NoError(t, err); used {
			require.NoError(t, finish(digestA))
		}
		h.cutPower()
		if err := finish(digestB); (err != nil) != used {
			t.Errorf("used before the cut: %t; loading after it: %v", used, err)
		}
	}
}

// This is why, with a journal, succession is by journal value and ids are not
// compared. Were a successor's id required to be greater, a member that holds the
// early certificate for A would take B, and one that holds the late one would not.
func TestSuccessorMayHaveALowerID(t *testing.T) {
	h := newLiar(t, true)
	early := h.honest(digestA)
	held := h.session()
	id := h.count(held)
	h.run(h.increment())
	late := h.certify(early.Previous, digestA)
	h.accepted(digestA, late)

	previous := h.extend(digestB)
	h.name(held, digestB)
	next := h.certificate(id, previous, h.audit(held, nil))
	h.accepted(digestB, next)

	if next.Before() != early.After(digestA) || next.Before() != late.After(digestA) {
		t.Error("B does not follow both certificates for A")
	}
	if early.ID >= next.ID || next.ID >= late.ID {
		t.Errorf("B has id %d, want one between A's %d and %d", next.ID, early.ID, late.ID)
	}
}

func TestCounterNeverGoesBack(t *testing.T) {
	redefine := func(h liar) {
		h.redefine(counterTemplate(h.id.counter.handle, h.id.tag))
		h.run(h.increment())
	}
	for name, trick := range map[string]func(h liar){
		"redefined":                   redefine,
		"redefined after a power cut": func(h liar) { h.cutPower(); redefine(h) },
		"redefined, then a power cut": func(h liar) { redefine(h); h.cutPower() },
		"a power cut while undefined": func(h liar) {
			h.must(free(h.Context(), h.link, h.w.config, h.id.counter.handle, h.id.tag))
			h.cutPower()
			redefine(h)
		},
		"a power cut after a feigned shutdown": func(h liar) {
			shutDown(h.rig, h.link)
			h.honest(digestA)
			h.cutPower()
		},
	} {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(t *testing.T, journal bool) {
				h := newLiar(t, journal)
				for range 3 {
					h.honest(digestA)
					h.honest(digestA)
					trick(h)
					id := h.honest(digestB).ID
					for earlier := range h.byID {
						if earlier > id {
							t.Fatalf("id %d after id %d", id, earlier)
						}
					}
				}
			})
		})
	}
}

// This is the assumption that the security page states, shown to be needed.
func TestOwnerWhoKeptTheSeedCanForkTheJournal(t *testing.T) {
	h := newLiar(t, true)
	seed := []byte("a seed that was not forgotten")
	var certs []wormhole.Certificate
	for _, digest := range twoStories {
		h.redefine(journalTemplate(h.id.journal.handle, h.id.tag))
		h.run(nvExtend(h.id.journal.handle, h.w.password, seed))
		cert := h.certify(h.extend(digest), digest)
		require.NoError(t, h.id.Verify(digest, cert))
		certs = append(certs, cert)
	}
	if certs[0].Before() != certs[1].Before() || certs[0].ID == certs[1].ID {
		t.Errorf("want two ids after one mark, got %+v", certs)
	}
}

func TestClearingKillsTheKey(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newLiar(t, journal)
		first := h.honest(digestA)
		tpm := h.link.with(t.Context())
		create := tpm2.CreatePrimary{
			PrimaryHandle: tpm2.TPMRHOwner,
			InSensitive:   tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{UserAuth: tpm2.TPM2BAuth{Buffer: h.w.password}}},
			InPublic:      tpm2.New2B(keyTemplate(h.id.tag, &tpm2.TPMSECCPoint{})),
		}
		copied, err := create.Execute(tpm)
		if require.NoError(t, err); !bytes.Equal(copied.Name.Buffer, h.id.keyName) {
			t.Fatal("the template does not give the enrolled key")
		}
		saved, err := tpm2.ContextSave{SaveHandle: copied.ObjectHandle}.Execute(tpm)
		require.NoError(t, err)

		clearTPM(t, h.link)
		_, err = tpm2.ContextLoad{Context: saved.Context}.Execute(tpm)
		wantError(t, err, tpm2.TPMRCIntegrity)
		again, err := create.Execute(tpm)
		require.NoError(t, err)
		h.w.key = again.ObjectHandle
		define(t, h.link, counterTemplate(h.id.counter.handle, h.id.tag), h.w.password)
		h.run(h.increment())
		if journal {
			define(t, h.link, journalTemplate(h.id.journal.handle, h.id.tag), h.w.password)
			h.run(nvExtend(h.id.journal.handle, h.w.password, nil))
		}
		cert := h.certify(h.extend(digestB), digestB)
		// Clear may take the counter back, so only the key's death keeps the promise.
		t.Logf("id %d before Clear, %d after", first.ID, cert.ID)
		h.refused(digestB, cert)
	})
}

func TestNegatedSignatureIsRefused(t *testing.T) {
	h := newLiar(t, true)
	cert := h.honest(digestA)
	s := cert.Proof[proofSize-scalarSize:]
	new(big.Int).Sub(order, new(big.Int).SetBytes(s)).FillBytes(s)
	h.refused(digestA, cert)
}
