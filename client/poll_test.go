package client_test

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// claimUnsettled makes member 1 answer every head poll first, and as unsettled. It
// returns the count of those answers.
func claimUnsettled(t *testing.T, cl *servetest.Cluster) *atomic.Int64 {
	var told atomic.Int64
	lied := make(chan struct{})
	release := sync.OnceFunc(func() { close(lied) })
	t.Cleanup(release)
	cl.Members[0].Lie(func(r *servetest.Response) {
		if head := r.GetHead(); head != nil {
			head.Unsettled = true
			told.Add(1)
			release()
		}
	})
	for _, m := range cl.Members[1:] {
		m.Lie(func(*servetest.Response) { <-lied })
	}
	return &told
}

// A client that waited for the liar would ask it again meanwhile.
func TestAClaimToBeUnsettledHoldsUpNoWriteOrChange(t *testing.T) {
	for name, call := range map[string]func(*testing.T, *client.Client){
		"submit":    func(t *testing.T, c *client.Client) { require.Value(c.Submit(t.Context(), nil)) },
		"prepare":   func(t *testing.T, c *client.Client) { require.Value(c.Prepare(t.Context(), client.Message, nil)) },
		"handovers": func(t *testing.T, c *client.Client) { require.Value(c.Handovers(t.Context())) },
		"refresh": func(t *testing.T, c *client.Client) {
			wantError(t, c.ApplyChange(t.Context(), nil), client.ErrNotAllowed)
		},
	} {
		t.Run(name, func(t *testing.T) {
			cl := start(t)
			told := claimUnsettled(t, cl)
			call(t, open(t, cl))
			if told.Load() != 1 {
				t.Errorf("the liar was asked %d times", told.Load())
			}
		})
	}
}
