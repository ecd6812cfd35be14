package client_test

import (
	"math"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// refuseAsFull has a member refuse batches and barriers.
func refuseAsFull(m *servetest.Member) {
	m.Lie(func(r *servetest.Response) {
		if r.GetSubmit() != nil || r.GetHead().GetBarrier() {
			r.Answer = &wire.ClientResponse_Refusal{Refusal: &wire.Refusal{Reason: wire.Refusal_DISK_FULL}}
		}
	})
}

func TestOneClaimOfAFullDiskStopsNothing(t *testing.T) {
	cl := start(t)
	refuseAsFull(cl.Members[0])
	cl.Members[0].Doubts.Store(math.MaxInt64)
	for range 10 {
		require.Value(open(t, cl).Submit(t.Context(), nil))
	}
	if head := require.Value(open(t, cl).Checkpoint(t.Context())); head.Size != 10 {
		t.Errorf("the checkpoint has %d entries", head.Size)
	}
}

func TestAReadThatNeedsABarrierSaysThatDisksAreFull(t *testing.T) {
	cl := start(t)
	send(t, open(t, cl), numbered(5, 3), nil)
	for _, m := range cl.Members {
		refuseAsFull(m)
	}
	require.Value(open(t, cl).Checkpoint(t.Context()))
	cl.Members[0].Doubts.Store(math.MaxInt64)
	_, err := open(t, cl, client.WithTimeout(time.Minute)).Checkpoint(t.Context())
	wantError(t, err, client.ErrDiskFull)
}
