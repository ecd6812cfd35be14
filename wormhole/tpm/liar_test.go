package tpm

import (
	"bytes"
	"encoding/binary"
	"math/big"
	"math/bits"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

// The first four tests each try a construction that looks right. Each shows that
// the TPM does sign two digests at one counter value, and that neither verifies.

var twoStories = []wormhole.Digest{digestA, digestB}

func TestIncrementThenSignIsBroken(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newHost(t, journal)
		h.run(h.increment())
		id := h.counter(0)
		for _, digest := range twoStories {
			previous := h.extend(digest)
			message := append(binary.BigEndian.AppendUint64(nil, id), digest[:]...)
			signature, err := h.signMessage(message)
			require.NoError(t, err)
			h.genuineSignature(message, signature)
			h.refused(digest, h.certificate(id, previous, append(appendSized(nil, make([]byte, 64)), signature...)))
		}
		// Nor will the key sign an attestation that its host wrote.
		_, err := h.signMessage(h.id.attestation(record{}, nil, make([]byte, volatileSize)))
		wantError(t, err, tpm2.TPMRCTicket)
	})
}

func TestIncrementThenCertifyIsBroken(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newHost(t, journal)
		h.run(h.increment())
		id, counter := h.counter(0), h.id.counter.handle
		for _, digest := range twoStories {
			previous := h.extend(digest)
			response := h.run(command{
				code:       tpm2.TPMCCNVCertify,
				handles:    []tpm2.TPMHandle{h.w.key, counter, counter},
				passwords:  [][]byte{h.w.password, h.w.password},
				parameters: append(appendSized(nil, digest[:]), 0, byte(tpm2.TPMAlgNull), 0, counterSize, 0, 0),
			})
			attest := h.genuine(response)
			info, err := attest.Attested.NV()
			require.NoError(t, err)
			if binary.BigEndian.Uint64(info.NVContents.Buffer) != id || !bytes.Equal(attest.ExtraData.Buffer, digest[:]) {
				t.Fatal("the TPM certified something else")
			}
			h.refused(digest, h.certificate(id, previous, response))
		}
	})
}

func TestDigestAsQualifyingDataIsBroken(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newHost(t, journal)
		s := h.session()
		id := h.count(s)
		var want record
		want.readCounter(h.id.counter, id-1)
		want.add(h.increment(), h.id.counter.name, nil)
		want.readCounter(h.id.counter, id)
		for _, digest := range twoStories {
			previous := h.extend(digest)
			response := h.audit(s, digest[:])
			h.genuineAudit(response, want, digest[:])
			h.refused(digest, h.certificate(id, previous, response))
		}
	})
}

func TestAuditWithoutFirstReadIsBroken(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newHost(t, journal)
		sessions := []tpm2.TPMHandle{h.session(), h.session()}
		for _, s := range sessions {
			h.run(h.increment().opening(s))
		}
		id := h.counter(0)
		for i, digest := range twoStories {
			previous := h.extend(digest)
			h.counter(sessions[i])
			h.name(sessions[i], digest)
			var want record
			want.add(h.increment(), h.id.counter.name, nil)
			if want.readCounter(h.id.counter, id); journal {
				want.readJournal(h.id.journal, previous.Extend(digest))
			} else {
				want.hash(digest)
			}
			response := h.audit(sessions[i], nil)
			h.genuineAudit(response, want, nil)
			h.refused(digest, h.certificate(id, previous, response))
		}
	})
}

// Two sessions take the honest steps, in each of the 20 orders.
func TestInterleavedSessionsNeverShareAnID(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newHost(t, journal)
		sessions := []tpm2.TPMHandle{h.session(), h.session()}
		orders, verified := 0, 0
		for order := range 1 << 6 {
			if bits.OnesCount(uint(order)) != 3 {
				continue
			}
			orders++
			base := h.counter(0)
			var done [2]int
			for turn := range 6 {
				i := order >> turn & 1
				s := sessions[i]
				h.run([]command{h.w.counterRead().opening(s), h.increment().in(s), h.w.counterRead().in(s)}[done[i]])
				done[i]++
			}
			for i, digest := range twoStories {
				previous := h.extend(digest)
				h.name(sessions[i], digest)
				response := h.audit(sessions[i], nil)
				for id := base; id <= base+3; id++ {
					if cert := h.certificate(id, previous, response); h.id.Verify(digest, cert) == nil {
						h.accepted(digest, cert)
						verified++
					}
				}
			}
		}
		if orders != 20 || verified == 0 || verified == 2*orders {
			t.Errorf("%d certificates verified in %d orders; want some and not all", verified, orders)
		}
	})
}

func TestSessionCannotBeContinuedOrForked(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		h := newHost(t, journal)
		s := h.session()
		id := h.count(s)
		tpm := h.link.with(t.Context())
		saved, err := tpm2.ContextSave{SaveHandle: s}.Execute(tpm)
		require.NoError(t, err)
		_, err = tpm2.ContextLoad{Context: saved.Context}.Execute(tpm)
		require.NoError(t, err)

		previous := h.extend(digestA)
		h.name(s, digestA)
		h.accepted(digestA, h.certificate(id, previous, h.audit(s, nil)))
		previous = h.extend(digestB)
		h.name(s, digestB)
		h.refused(digestB, h.certificate(id, previous, h.audit(s, nil)))

		// The saved copy has counted and named nothing, but loads only once.
		_, err = tpm2.ContextSave{SaveHandle: s}.Execute(tpm)
		require.NoError(t, err)
		_, err = tpm2.ContextLoad{Context: saved.Context}.Execute(tpm)
		wantError(t, err, tpm2.TPMRCHandle)
	})
}

// A saved session outlives a suspend. Were the TPM to resume from a state that it
// saved before the session was used, the session would name a second digest.
func TestSuspendCannotReplayASession(t *testing.T) {
	for _, used := range []bool{false, true} {
		h := newHost(t, false)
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
	h := newHost(t, true)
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
	redefine := func(h *host) {
		h.redefine(counterTemplate(h.id.counter.handle, h.id.tag))
		h.run(h.increment())
	}
	for name, trick := range map[string]func(h *host){
		"redefined":                   redefine,
		"redefined after a power cut": func(h *host) { h.cutPower(); redefine(h) },
		"redefined, then a power cut": func(h *host) { redefine(h); h.cutPower() },
		"a power cut while undefined": func(h *host) {
			require.NoError(h, free(h.Context(), h.link, h.config, h.id.counter.handle, h.id.tag))
			h.cutPower()
			redefine(h)
		},
		"a power cut after a feigned shutdown": func(h *host) {
			shutDown(h, h.link)
			h.honest(digestA)
			h.cutPower()
		},
	} {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(t *testing.T, journal bool) {
				h := newHost(t, journal)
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

func TestPlainIndexCannotStandInForTheCounter(t *testing.T) {
	h := newHost(t, false)
	first := h.honest(digestA)
	counter := h.id.counter.handle
	plain := indexTemplate(counter, h.id.tag, counterSize, tpm2.TPMANV{NT: tpm2.TPMNTOrdinary})
	h.redefine(plain)
	h.run(nvCommand(tpm2.TPMCCNVWrite, counter, h.w.password, append(appendSized(nil, binary.BigEndian.AppendUint64(nil, first.ID-1)), 0, 0)))
	s := h.session()
	if got := h.counter(s); got != first.ID-1 {
		t.Fatalf("the stand-in reads %d", got)
	}
	// The session has seen the old value, but under another Name.
	h.redefine(counterTemplate(counter, h.id.tag))
	h.run(h.increment().in(s))
	h.redefine(plain)
	h.run(nvCommand(tpm2.TPMCCNVWrite, counter, h.w.password, append(appendSized(nil, binary.BigEndian.AppendUint64(nil, first.ID)), 0, 0)))
	h.counter(s)
	h.name(s, digestB)
	h.refused(digestB, h.certificate(first.ID, wormhole.Digest{}, h.audit(s, nil)))
}

func TestRedefinedJournalFollowsNoOldMark(t *testing.T) {
	h := newHost(t, true)
	first := h.honest(digestA)
	marks := []wormhole.Digest{{}, first.Previous, first.After(digestA).Journal}
	// All that the host has to replay, now that the seed is forgotten.
	for _, replay := range [][]wormhole.Digest{nil, {digestA}, {marks[1]}, {marks[1], digestA}} {
		h.redefine(journalTemplate(h.id.journal.handle, h.id.tag))
		for _, digest := range append(replay, digestB) {
			h.run(nvExtend(h.id.journal.handle, h.w.password, digest[:]))
		}
		for _, previous := range marks {
			h.refused(digestB, h.certify(previous, digestB))
		}
	}
	h.link.close()
	h.open()
	_, err := h.w.Sign(t.Context(), first.After(digestA), digestB)
	wantError(t, err, wormhole.ErrDiverged)
}

// This is the assumption that the security page states, shown to be needed.
func TestOwnerWhoKeptTheSeedCanForkTheJournal(t *testing.T) {
	h := newHost(t, true)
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
		h := newHost(t, journal)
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
	h := newHost(t, true)
	cert := h.honest(digestA)
	s := cert.Proof[proofSize-scalarSize:]
	new(big.Int).Sub(order, new(big.Int).SetBytes(s)).FillBytes(s)
	h.refused(digestA, cert)
}
