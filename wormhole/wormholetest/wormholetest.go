// Package wormholetest checks a backend against the contract of package wormhole.
package wormholetest

import (
	"context"
	"fmt"
	"testing"

	"github.com/pawl-bft/pawl/internal/tpmtest/conformance"
	"github.com/pawl-bft/pawl/wormhole"
)

// Subject is one freshly provisioned wormhole.
type Subject struct {
	Verifier wormhole.Verifier
	// Open opens the wormhole, as a new process would.
	Open func(context.Context) (wormhole.Wormhole, error)
	// PowerCut cuts and restores the power of whatever keeps the wormhole's state,
	// while it is open. It is nil if that is the caller's own process.
	PowerCut func()
}

// Run checks the contract in both modes. Each check calls provision afresh, and
// none runs in parallel.
func Run(t *testing.T, provision func(t *testing.T, journal bool) Subject) {
	for _, journal := range []bool{true, false} {
		for _, check := range append(conformance.Checks(), conformance.PowerCuts()) {
			t.Run(fmt.Sprintf("journal=%t/%s", journal, check.Name), func(t *testing.T) {
				s := provision(t, journal)
				check.Run(t, conformance.Subject{
					Journal:  journal,
					Verifier: s.Verifier,
					Open:     s.Open,
					PowerCut: s.PowerCut,
					Stranger: func() wormhole.Verifier { return provision(t, journal).Verifier },
				})
			})
		}
	}
}

// Digest returns a digest that differs for each n.
func Digest(n int) wormhole.Digest { return conformance.Digest(n) }
