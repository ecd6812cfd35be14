package tpm

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math/big"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"

	"github.com/pawl-bft/pawl/internal/tpmtest/check"
	"github.com/pawl-bft/pawl/wormhole"
)

// host is a lying member. It knows every password, and sends its TPM what it likes.
type host struct {
	check.T
	// w is never connected. It supplies the handles, the passwords and the leases.
	w        *Wormhole
	id       *Identity
	link     *link
	sessions [2]tpm2.TPMHandle
	// What has verified so far, by id and by the mark that it follows.
	byID   map[uint64]wormhole.Digest
	byMark map[wormhole.Mark]wormhole.Digest
}

func newHost(w *Wormhole, l *link) *host {
	return &host{w: w, id: w.identity, link: l, byID: map[uint64]wormhole.Digest{}, byMark: map[wormhole.Mark]wormhole.Digest{}}
}

func (h *host) must(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

func (h *host) run(c command) []byte {
	h.Helper()
	response, err := h.link.run(h.Context(), c)
	h.must(err)
	return response
}

func (h *host) read(c command) []byte {
	h.Helper()
	value, err := h.link.read(h.Context(), c)
	h.must(err)
	return value
}

// session starts a session, under a lease of its own.
func (h *host) session() tpm2.TPMHandle {
	h.Helper()
	i := slices.Index(h.sessions[:], 0)
	s, err := h.w.leases()[i].acquire(h.Context(), h.link)
	h.must(err)
	h.sessions[i] = s
	return s
}

func (h *host) leaseOf(s tpm2.TPMHandle) lease { return h.w.leases()[slices.Index(h.sessions[:], s)] }

// end frees a session. If it cannot, the lease stays for Remove.
func (h *host) end(s tpm2.TPMHandle) {
	if s == 0 {
		return
	}
	// A kill does not interrupt the flush, after which the handle may be a neighbour's.
	if h.link.route == managedRoute && !h.link.broken {
		h.leaseOf(s).forget()
	}
	if h.link.flush(h.Context(), s) == nil {
		h.leaseOf(s).forget()
	}
	h.sessions[slices.Index(h.sessions[:], s)] = 0
}

// save takes a session out of the TPM, and out of the kernel's care.
func (h *host) save(s tpm2.TPMHandle) tpm2.TPMSContext {
	h.Helper()
	h.must(h.leaseOf(s).note(h.Context(), h.link, firstSavedSession|s&slotMask))
	saved, err := tpm2.ContextSave{SaveHandle: s}.Execute(h.link.with(h.Context()))
	h.must(err)
	return saved.Context
}

// restore undoes save.
func (h *host) restore(s tpm2.TPMHandle, saved tpm2.TPMSContext) {
	h.Helper()
	if h.link.route == managedRoute {
		h.leaseOf(s).forget()
	} else {
		h.must(h.leaseOf(s).note(h.Context(), h.link, s))
	}
	_, err := tpm2.ContextLoad{Context: saved}.Execute(h.link.with(h.Context()))
	h.must(err)
}

func (h *host) increment() command { return nvIncrement(h.id.counter.handle, h.w.password) }

func (h *host) write(index tpm2.TPMHandle, value []byte) command {
	return nvCommand(tpm2.TPMCCNVWrite, index, h.w.password, append(appendSized(nil, value), 0, 0))
}

// counter reads the counter, in a session or, given zero, in none.
func (h *host) counter(s tpm2.TPMHandle) uint64 {
	h.Helper()
	return binary.BigEndian.Uint64(h.read(h.w.counterRead().in(s)))
}

// extend returns the journal's value before it recorded the digest.
func (h *host) extend(digest wormhole.Digest) (previous wormhole.Digest) {
	if h.id.Journal() {
		previous = wormhole.Digest(h.read(h.w.journalRead()))
		h.run(nvExtend(h.id.journal.handle, h.w.password, digest[:]))
	}
	return previous
}

// count takes the three counter steps of an honest signature.
func (h *host) count(s tpm2.TPMHandle) uint64 {
	h.Helper()
	h.run(h.w.counterRead().opening(s))
	h.run(h.increment().in(s))
	return h.counter(s)
}

// name takes the step that names the digest.
func (h *host) name(s tpm2.TPMHandle, digest wormhole.Digest) {
	h.Helper()
	if h.id.Journal() {
		h.run(h.w.journalRead().in(s))
	} else {
		h.run(hash(digest[:]).in(s))
	}
}

func (h *host) audit(s tpm2.TPMHandle, qualifier []byte) []byte {
	h.Helper()
	return h.run(getAuditDigest(s, h.w.key, h.w.config.EndorsementPassword, h.w.password, qualifier))
}

func (h *host) certificate(id uint64, previous wormhole.Digest, response []byte) wormhole.Certificate {
	h.Helper()
	proof, err := parseProof(response)
	h.must(err)
	return wormhole.Certificate{ID: id, Previous: previous, Proof: proof}
}

// certify takes the honest steps for a digest that the journal, if any, has recorded.
func (h *host) certify(previous, digest wormhole.Digest) wormhole.Certificate {
	h.Helper()
	s := h.session()
	id := h.count(s)
	h.name(s, digest)
	cert := h.certificate(id, previous, h.audit(s, nil))
	h.end(s)
	return cert
}

func (h *host) honest(digest wormhole.Digest) wormhole.Certificate {
	h.Helper()
	cert := h.certify(h.extend(digest), digest)
	h.accepted(digest, cert)
	return cert
}

// accepted requires that the certificate verifies, and breaks no promise.
func (h *host) accepted(digest wormhole.Digest, cert wormhole.Certificate) {
	h.Helper()
	h.must(h.id.Verify(digest, cert))
	if other, ok := h.byID[cert.ID]; ok && other != digest {
		h.Fatalf("two digests verify under id %d", cert.ID)
	}
	if other, ok := h.byMark[cert.Before()]; ok && other != digest {
		h.Fatalf("%s has two successors", cert.Before())
	}
	h.byID[cert.ID], h.byMark[cert.Before()] = digest, digest
}

func (h *host) refused(digest wormhole.Digest, cert wormhole.Certificate) {
	h.Helper()
	if !errors.Is(h.id.Verify(digest, cert), wormhole.ErrInvalid) {
		h.Fatalf("a forged certificate verifies under id %d", cert.ID)
	}
}

// denied requires that the TPM has refused a command for good. Chips differ in the
// code that they give.
func (h *host) denied(err error, what string) {
	h.Helper()
	if err == nil {
		h.Fatalf("the TPM %s", what)
	}
	if code, ok := errors.AsType[tpm2.TPMRC](err); !ok || code.IsWarning() || errors.Is(code, tpm2.TPMRCFailure) {
		h.Fatal(err)
	}
}

// genuine requires that a response is an attestation that the enrolled key
// signed, and returns it.
func (h *host) genuine(response []byte) *tpm2.TPMSAttest {
	h.Helper()
	s := cryptobyte.String(response)
	var signed cryptobyte.String
	s.ReadUint16LengthPrefixed(&signed)
	h.genuineSignature(signed, s)
	attest, err := tpm2.Unmarshal[tpm2.TPMSAttest](signed)
	h.must(err)
	return attest
}

func (h *host) genuineSignature(message []byte, signature cryptobyte.String) {
	h.Helper()
	var r, s cryptobyte.String
	sum := sha256.Sum256(message)
	if !signature.Skip(4) || !signature.ReadUint16LengthPrefixed(&r) || !signature.ReadUint16LengthPrefixed(&s) ||
		!ecdsa.Verify(h.id.key, sum[:], new(big.Int).SetBytes(r), new(big.Int).SetBytes(s)) {
		h.Fatal("the enrolled key did not sign this")
	}
}

// genuineAudit requires that a response attests the record with the qualifier.
func (h *host) genuineAudit(response []byte, want record, qualifier []byte) {
	h.Helper()
	attest := h.genuine(response)
	info, err := attest.Attested.SessionAudit()
	h.must(err)
	if !bytes.Equal(info.SessionDigest.Buffer, want[:]) || !bytes.Equal(attest.ExtraData.Buffer, qualifier) {
		h.Fatal("the TPM attested something else")
	}
}

// signMessage has the key sign a message, as it will unless that looks like an attestation.
func (h *host) signMessage(message []byte) ([]byte, error) {
	t := h.link.with(h.Context())
	hashed, err := tpm2.Hash{Data: tpm2.TPM2BMaxBuffer{Buffer: message}, HashAlg: tpm2.TPMAlgSHA256, Hierarchy: tpm2.TPMRHOwner}.Execute(t)
	h.must(err)
	signed, err := tpm2.Sign{
		KeyHandle:  tpm2.AuthHandle{Handle: h.w.key, Name: tpm2.TPM2BName{Buffer: h.id.keyName}, Auth: tpm2.PasswordAuth(h.w.password)},
		Digest:     hashed.OutHash,
		Validation: hashed.Validation,
	}.Execute(t)
	if err != nil {
		return nil, err
	}
	return tpm2.Marshal(signed.Signature), nil
}

// redefine deletes an index and defines it again, under the same Name once written.
func (h *host) redefine(public tpm2.TPMSNVPublic) {
	h.Helper()
	h.must(free(h.Context(), h.link, h.w.config, public.NVIndex, h.id.tag))
	h.must(explain("define the index again", h.w.config.define(h.Context(), h.link, public, h.w.password)))
}
