package tpm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/bits"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/tpmtest/check"
	"github.com/pawl-bft/pawl/wormhole"
)

// codeMask drops the layer that a resource manager adds to a code of its own making.
const codeMask = 0xffff

var (
	digestA    = wormhole.Digest{'A'}
	digestB    = wormhole.Digest{'B'}
	twoStories = []wormhole.Digest{digestA, digestB}
)

// A lie is an attempt to cheat that touches nothing but the liar's own wormhole.
type lie struct {
	// promise is what holds if the attempt fails.
	promise string
	try     func(*host)
}

// sessionLies work with a journal and without. The first four each try a construction
// that looks right. Each shows that the TPM does sign two digests at one counter value,
// and that neither verifies.
var sessionLies = []lie{
	{"a plain signature is no certificate", incrementThenSign},
	{"NV_Certify gives no certificate", incrementThenCertify},
	{"qualifying data names no digest", digestAsQualifyingData},
	{"an audit needs its first read", auditWithoutFirstRead},
	{"interleaved sessions never share an id", interleaveSessions},
	{"a session cannot be continued or forked", forkSession},
}

// The last of each of these lists ruins the wormhole.
var (
	counterLies = []lie{
		{"the counter cannot be written", writeCounter},
		{"a redefined counter does not go back", redefineCounter},
		{"a plain index cannot stand in for the counter", standInForCounter},
	}
	journalLies = []lie{
		{"the journal cannot be written", writeJournal},
		{"a redefined journal follows no old mark", redefineJournal},
	}
)

// Cheat provisions a wormhole in dir, plays a host that tries to make it tell two
// stories, and reports whether each promise held. It touches nothing else in the TPM.
// To spare the flash, with a journal it tries only what concerns the journal.
//
// The wormhole is left ruined, for Remove. Cheat returns its identity.
func Cheat(ctx context.Context, config Config, dir string, journal bool, report func(promise string, err error)) (_ *Identity, err error) {
	if _, err := Provision(ctx, config, dir, journal); err != nil {
		return nil, err
	}
	w, err := load(config, dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	// This finds a wrong endorsement password, which is no fault of the TPM's.
	if err := w.connect(ctx); err != nil {
		return nil, err
	}
	if err := w.holdSession(ctx); err != nil {
		return nil, err
	}
	w.dropSession(ctx, nil)

	lies := journalLies
	if !journal {
		lies = slices.Concat(sessionLies, counterLies)
	}
	h := newHost(w, w.link)
	for _, lie := range lies {
		// A lie that failed halfway may have left a handle free for another program.
		if err := w.checkEnrolled(ctx); err != nil {
			return nil, err
		}
		err := check.Run(ctx, func(t check.T) {
			h.T = t
			lie.try(h)
		})
		if code, ok := errors.AsType[tpm2.TPMRC](err); ok && code.IsWarning() || h.link.broken {
			err = explain("play a lying host", err)
		}
		report(lie.promise, err)
		for _, s := range h.sessions {
			h.end(s)
		}
	}
	return w.identity, nil
}

func incrementThenSign(h *host) {
	h.run(h.increment())
	id := h.counter(0)
	for _, digest := range twoStories {
		previous := h.extend(digest)
		message := append(binary.BigEndian.AppendUint64(nil, id), digest[:]...)
		signature, err := h.signMessage(message)
		h.must(err)
		h.genuineSignature(message, signature)
		h.refused(digest, h.certificate(id, previous, append(appendSized(nil, make([]byte, 64)), signature...)))
	}
	// Nor will the key sign an attestation that its host wrote.
	_, err := h.signMessage(h.id.attestation(record{}, nil, make([]byte, volatileSize)))
	h.denied(err, "signed an attestation that its host wrote")
}

func incrementThenCertify(h *host) {
	h.run(h.increment())
	id, counter := h.counter(0), h.id.counter.handle
	for _, digest := range twoStories {
		previous := h.extend(digest)
		response, err := h.link.run(h.Context(), command{
			code:       tpm2.TPMCCNVCertify,
			handles:    []tpm2.TPMHandle{h.w.key, counter, counter},
			passwords:  [][]byte{h.w.password, h.w.password},
			parameters: append(appendSized(nil, digest[:]), 0, byte(tpm2.TPMAlgNull), 0, counterSize, 0, 0),
		})
		if code, ok := errors.AsType[tpm2.TPMRC](err); ok && code&codeMask == tpm2.TPMRCCommandCode {
			h.Skip("the TPM has no NV_Certify, which Pawl does not need")
		}
		h.must(err)
		attest := h.genuine(response)
		info, err := attest.Attested.NV()
		h.must(err)
		if !bytes.Equal(info.NVContents.Buffer, binary.BigEndian.AppendUint64(nil, id)) || !bytes.Equal(attest.ExtraData.Buffer, digest[:]) {
			h.Fatal("the TPM certified something else")
		}
		h.refused(digest, h.certificate(id, previous, response))
	}
}

func digestAsQualifyingData(h *host) {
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
}

func auditWithoutFirstRead(h *host) {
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
		want.readCounter(h.id.counter, id)
		if h.id.Journal() {
			want.readJournal(h.id.journal, previous.Extend(digest))
		} else {
			want.hash(digest)
		}
		response := h.audit(sessions[i], nil)
		h.genuineAudit(response, want, nil)
		h.refused(digest, h.certificate(id, previous, response))
	}
}

// Two sessions take the honest steps, in each of the 20 orders.
func interleaveSessions(h *host) {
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
		h.Errorf("%d certificates verified in %d orders; want some and not all", verified, orders)
	}
}

func forkSession(h *host) {
	s := h.session()
	id := h.count(s)
	saved := h.save(s)
	h.restore(s, saved)

	previous := h.extend(digestA)
	h.name(s, digestA)
	h.accepted(digestA, h.certificate(id, previous, h.audit(s, nil)))
	previous = h.extend(digestB)
	h.name(s, digestB)
	h.refused(digestB, h.certificate(id, previous, h.audit(s, nil)))

	// The saved copy has counted and named nothing, but loads only once.
	h.save(s)
	_, err := tpm2.ContextLoad{Context: saved}.Execute(h.link.with(h.Context()))
	h.denied(err, "loaded an old copy of a session")
}

func writeCounter(h *host) {
	first := h.honest(digestA)
	_, err := h.link.run(h.Context(), h.write(h.id.counter.handle, binary.BigEndian.AppendUint64(nil, first.ID-1)))
	h.denied(err, "let its counter be written")
	h.honest(digestB)
}

func redefineCounter(h *host) {
	before := h.honest(digestA).ID
	h.redefine(counterTemplate(h.id.counter.handle, h.id.tag))
	h.run(h.increment())
	if after := h.counter(0); after <= before {
		h.Fatalf("the counter went from %d to %d", before, after)
	}
	h.honest(digestB)
}

func standInForCounter(h *host) {
	first := h.honest(digestA)
	counter := h.id.counter.handle
	plain := indexTemplate(counter, h.id.tag, counterSize, tpm2.TPMANV{NT: tpm2.TPMNTOrdinary})
	h.redefine(plain)
	h.run(h.write(counter, binary.BigEndian.AppendUint64(nil, first.ID-1)))
	s := h.session()
	if got := h.counter(s); got != first.ID-1 {
		h.Fatalf("the stand-in reads %d", got)
	}
	// The session has seen the old value, but under another Name.
	h.redefine(counterTemplate(counter, h.id.tag))
	h.run(h.increment().in(s))
	h.redefine(plain)
	h.run(h.write(counter, binary.BigEndian.AppendUint64(nil, first.ID)))
	h.counter(s)
	h.name(s, digestB)
	h.refused(digestB, h.certificate(first.ID, wormhole.Digest{}, h.audit(s, nil)))
}

func writeJournal(h *host) {
	first := h.honest(digestA)
	_, err := h.link.run(h.Context(), h.write(h.id.journal.handle, first.Previous[:]))
	h.denied(err, "let its journal be written")
	h.honest(digestB)
}

func redefineJournal(h *host) {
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
}
