// Package conformance holds the checks of package wormhole's contract. Package
// wormholetest runs them in tests, and "pawl wormhole test" on a user's TPM.
package conformance

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/internal/tpmtest/check"
	"github.com/pawl-bft/pawl/wormhole"
)

// Subject is a wormhole that nobody has open.
type Subject struct {
	Journal  bool
	Verifier wormhole.Verifier
	// Open opens the wormhole, as a new process would.
	Open func(context.Context) (wormhole.Wormhole, error)
	// PowerCut cuts and restores the power of whatever keeps the wormhole's state,
	// while it is open. It is nil if that is the caller's own process.
	PowerCut func()
	// Stranger returns the verifier of another wormhole of the same kind.
	Stranger func() wormhole.Verifier
}

// Check is one promise of the contract.
type Check struct {
	Name string
	run  func(*chain)
}

// Checks returns all checks but PowerCuts. The first needs an unused wormhole, and the
// others start wherever it stands.
func Checks() []Check {
	return []Check{
		{"certificates form a chain", formsChain},
		{"a wrong mark spends nothing", refusesWrongMarks},
		{"a mark has one successor", oneSuccessor},
		{"every byte is vouched for", refusesTampering},
		{"a clean stop leaves no gap", survivesReopening},
		{"a second user is refused", admitsOneUser},
		{"a cancelled call spends nothing", honoursContext},
		{"another wormhole's certificate is refused", refusesStrangers},
	}
}

// PowerCuts returns the check that needs Subject.PowerCut to mean something on a TPM.
func PowerCuts() Check { return Check{"a power cut repeats no id", survivesPowerCuts} }

// Run opens the wormhole, checks it and closes it.
func (k Check) Run(t check.T, s Subject) {
	c := &chain{T: t, Subject: s}
	c.open()
	defer c.close()
	c.at = c.mark()
	k.run(c)
}

// Digest returns a digest that differs for each n.
func Digest(n int) wormhole.Digest { return sha256.Sum256(fmt.Append(nil, n)) }

// chain is a caller that checks every certificate against all before it.
type chain struct {
	check.T
	Subject
	w      wormhole.Wormhole
	at     wormhole.Mark
	lastID uint64
	signed int
}

func (c *chain) open() {
	c.Helper()
	w, err := c.Open(c.Context())
	if err != nil {
		c.Fatal(err)
	}
	c.w = w
}

func (c *chain) close() {
	if err := c.w.Close(); err != nil {
		c.Error(err)
	}
}

func (c *chain) mark() wormhole.Mark {
	c.Helper()
	mark, err := c.w.Mark(c.Context())
	if err != nil {
		c.Fatal(err)
	}
	return mark
}

func (c *chain) sign() (wormhole.Digest, wormhole.Certificate) {
	c.Helper()
	c.signed++
	digest := Digest(c.signed)
	return digest, c.signFrom(c.at, digest)
}

func (c *chain) signFrom(after wormhole.Mark, digest wormhole.Digest) wormhole.Certificate {
	c.Helper()
	cert, err := c.w.Sign(c.Context(), after, digest)
	if err != nil {
		c.Fatal(err)
	}
	if cert, err = wormhole.ParseCertificate(cert.Bytes()); err != nil {
		c.Fatal(err)
	}
	if err := c.Verifier.Verify(digest, cert); err != nil {
		c.Fatal(err)
	}
	if cert.ID <= c.lastID || cert.Before() != after {
		c.Fatalf("id %d follows %s; want an id above %d that follows %s", cert.ID, cert.Before(), c.lastID, after)
	}
	c.at, c.lastID = cert.After(digest), cert.ID
	return cert
}

func (c *chain) wantUnmoved() {
	c.Helper()
	if mark := c.mark(); mark != c.at {
		c.Fatalf("the wormhole stands at %s, want %s", mark, c.at)
	}
}

func (c *chain) wantDiverged(after wormhole.Mark, digest wormhole.Digest) {
	c.Helper()
	if _, err := c.w.Sign(c.Context(), after, digest); !errors.Is(err, wormhole.ErrDiverged) {
		c.Fatalf("signing after %s at %s: got %v, want ErrDiverged", after, c.at, err)
	}
	c.wantUnmoved()
}

func (c *chain) wantInvalid(v wormhole.Verifier, digest wormhole.Digest, cert wormhole.Certificate, what string) {
	c.Helper()
	if err := v.Verify(digest, cert); !errors.Is(err, wormhole.ErrInvalid) {
		c.Errorf("%s: got %v, want ErrInvalid", what, err)
	}
}

func formsChain(c *chain) {
	if got := c.at.Journal != (wormhole.Digest{}); got != c.Journal || c.at != c.Verifier.Origin() {
		c.Fatalf("a new wormhole stands at %s, and its origin is %s", c.at, c.Verifier.Origin())
	}
	// The zero digest, one that starts like an attestation, and a repeated one.
	first := c.signFrom(c.at, wormhole.Digest{})
	for _, digest := range []wormhole.Digest{{0xff, 'T', 'C', 'G'}, Digest(0), Digest(0)} {
		if cert := c.signFrom(c.at, digest); len(cert.Proof) != len(first.Proof) {
			c.Errorf("proofs of %d and %d bytes", len(first.Proof), len(cert.Proof))
		}
		c.wantUnmoved()
	}
}

func refusesWrongMarks(c *chain) {
	c.sign()
	spent := c.lastID
	for _, mark := range []wormhole.Mark{
		{}, c.Verifier.Origin(), {ID: spent + 1}, {Journal: Digest(-1)},
		{ID: c.at.ID + 1, Journal: c.at.Journal}, {ID: c.at.ID, Journal: Digest(-1)},
	} {
		c.wantDiverged(mark, Digest(-2))
	}
	c.sign()
	if c.lastID != spent+1 {
		c.Errorf("id %d after %d", c.lastID, spent)
	}
}

func oneSuccessor(c *chain) {
	before := c.at
	digest, _ := c.sign()
	after := c.at
	c.wantDiverged(before, Digest(-1))
	if c.Journal {
		c.close()
		c.open()
		c.signFrom(before, digest)
		if c.at != after {
			c.Fatalf("the repeated call ends at %s, want %s", c.at, after)
		}
	}
	c.sign()
	c.wantDiverged(before, digest)
}

func refusesTampering(c *chain) {
	digest, cert := c.sign()
	c.wantInvalid(c.Verifier, Digest(-1), cert, "another digest")
	var checks sync.WaitGroup
	for i := range cert.Bytes() {
		b := cert.Bytes()
		b[i] ^= 1 << (i % 8)
		if changed, err := wormhole.ParseCertificate(b); err == nil {
			checks.Go(func() { c.wantInvalid(c.Verifier, digest, changed, fmt.Sprint("a flip in byte ", i)) })
		}
	}
	checks.Wait()
	for _, proof := range [][]byte{nil, cert.Proof[:len(cert.Proof)-1], append(cert.Proof, 0)} {
		c.wantInvalid(c.Verifier, digest, wormhole.Certificate{ID: cert.ID, Previous: cert.Previous, Proof: proof}, "a resized proof")
	}
	if c.Journal {
		c.wantInvalid(c.Verifier, digest, wormhole.Certificate{ID: cert.ID, Proof: cert.Proof}, "the journal left out")
	}
}

func survivesReopening(c *chain) {
	// More rounds than a TPM has slots for sessions.
	for range 5 {
		c.sign()
		c.close()
		if _, err := c.w.Sign(c.Context(), c.at, Digest(-1)); !errors.Is(err, wormhole.ErrClosed) {
			c.Fatalf("signing after Close: got %v, want ErrClosed", err)
		}
		c.open()
		c.wantUnmoved()
	}
}

func admitsOneUser(c *chain) {
	second, err := c.Open(c.Context())
	if err == nil {
		_ = second.Close() // the check has failed already
	}
	if !errors.Is(err, wormhole.ErrBusy) || wormhole.Final(err) {
		c.Fatalf("got %v, want ErrBusy", err)
	}
	c.sign()
}

func honoursContext(c *chain) {
	ctx, cancel := context.WithCancel(c.Context())
	cancel()
	if _, err := c.w.Sign(ctx, c.at, Digest(-1)); !errors.Is(err, context.Canceled) {
		c.Fatalf("got %v, want context.Canceled", err)
	}
	c.wantUnmoved()
	c.sign()
}

func refusesStrangers(c *chain) {
	digest, cert := c.sign()
	c.close()
	c.wantInvalid(c.Stranger(), digest, cert, "a stranger's certificate")
}

func survivesPowerCuts(c *chain) {
	c.sign()
	for cuts := range 4 {
		if c.PowerCut == nil {
			c.close()
			c.open()
		} else {
			c.PowerCut()
		}
		if mark := c.mark(); mark != c.at {
			if c.Journal || mark.ID < c.at.ID {
				c.Fatalf("the wormhole went from %s to %s", c.at, mark)
			}
			stale := c.at
			c.at = mark
			c.wantDiverged(stale, Digest(-1))
		}
		// Some cuts follow each other with no signature between them.
		if cuts%2 == 1 {
			c.sign()
		}
	}
}
