package client_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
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

// hideAnEntry orders a second entry that only member 1, a liar, has seen cosigned.
// Member 2 has signed it, and member 3 has not heard of it. The liar shows the old
// checkpoint, and passes its heads through lie. Nothing more is ordered until resume.
func hideAnEntry(t *testing.T, cl *servetest.Cluster, lie func(*wire.HeadResponse)) (resume func()) {
	writer := open(t, cl)
	require.Value(writer.Submit(t.Context(), nil))
	old := require.Value(cl.Log.Checkpoint(t.Context(), 0))
	cl.Members[1].Lag(1)
	cl.Members[2].Lag(0)
	require.Value(writer.Submit(t.Context(), nil))
	cl.Members[0].Lie(func(r *servetest.Response) {
		// In place of a heartbeat it answers at once, as if its barrier had passed.
		if r.GetAnswer() == nil {
			r.Answer = &wire.ClientResponse_Head{Head: &wire.HeadResponse{Barrier: true}}
		}
		if head := r.GetHead(); head != nil {
			head.Checkpoint = old.Note
			lie(head)
		}
	})
	cl.Gate.Lock()
	resume = sync.OnceFunc(cl.Gate.Unlock)
	t.Cleanup(resume)
	return resume
}

func TestAReadFindsAnEntryThatALiarHides(t *testing.T) {
	for name, lie := range map[string]func(*wire.HeadResponse){
		"it is settled":        func(*wire.HeadResponse) {},
		"it is unsettled":      func(h *wire.HeadResponse) { h.Unsettled = true },
		"it poses as released": func(h *wire.HeadResponse) { h.Barrier = false },
	} {
		t.Run(name, func(t *testing.T) {
			cl := start(t)
			resume := hideAnEntry(t, cl, lie)
			hasty := open(t, cl, client.WithTimeout(1500*time.Millisecond))
			_, err := hasty.Checkpoint(t.Context())
			wantError(t, err, context.DeadlineExceeded)
			resume()
			if entries := readAll(t, open(t, cl), client.ReadOptions{}); len(entries) != 2 {
				t.Errorf("read %d of 2 acknowledged entries", len(entries))
			}
		})
	}
}

func TestAMemberThatFallsSilentLeavesItsClaim(t *testing.T) {
	cl := start(t)
	resume := hideAnEntry(t, cl, func(*wire.HeadResponse) {})
	var claimed atomic.Bool
	cl.Members[1].Lie(func(r *servetest.Response) {
		if claimed.Load() {
			refuse(wire.Refusal_UNAVAILABLE)(r)
		} else if r.GetHead().GetUnsettled() {
			claimed.Store(true)
			resume()
		}
	})
	if head, err := open(t, cl).Checkpoint(t.Context()); head.Size != 2 || err != nil {
		t.Errorf("got size %d and %v", head.Size, err)
	}
}

// With new members no patience ends the poll, so only the barrier can.
func TestALiarThatNeverSettlesCannotBlockARead(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	send(t, c, numbered(3, 1), nil)
	claimUnsettled(t, cl)
	head, err := c.Checkpoint(t.Context())
	if head.Size != 3 || err != nil {
		t.Errorf("got size %d and %v", head.Size, err)
	}
	_, err = c.Receipt(t.Context(), 3)
	wantError(t, err, client.ErrNoEntry)
}

func TestBesideReleasedMembersAClaimIsAwaitedButNotForEver(t *testing.T) {
	cl := start(t)
	told := claimUnsettled(t, cl)
	for _, m := range cl.Members[1:] {
		m.Lie(func(r *servetest.Response) {
			if head := r.GetHead(); head != nil {
				head.Barrier = false
			}
		})
	}
	require.Value(open(t, cl).Checkpoint(t.Context()))
	// One plain request and one for a barrier would be no wait.
	if told.Load() <= 2 {
		t.Errorf("the unsettled member was asked %d times", told.Load())
	}
}

func TestAKeyWithAnyRoleMayHaveABarrierOrdered(t *testing.T) {
	cl := start(t)
	readerFile := newKeyFile(t)
	readers := roster.NewAccess(false, []roster.Key{roster.Key(cluster.PublicKey(require.Value(cluster.LoadKey(readerFile))))})
	change := approved(t, cl, roster.Change{Op: roster.SetKeys, Readers: &readers})
	require.NoError(t, openAs(t, cl, cl.AdminKey()).ApplyChange(t.Context(), change))
	claimUnsettled(t, cl)
	require.Value(open(t, cl).Checkpoint(t.Context()))
	require.Value(openAs(t, cl, readerFile).Checkpoint(t.Context()))
}
