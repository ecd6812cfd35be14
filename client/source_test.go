package client_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestABackupTakesNothingFromALiar(t *testing.T) {
	t.Parallel()
	for name, lie := range map[string]func(*servetest.Response){
		"changed entry": func(r *servetest.Response) { r.Body[len(r.Body)-1]++ },
		"short proof":   func(r *servetest.Response) { r.GetRead().Proof = nil; r.GetRead().First++ },
		"pruned": func(r *servetest.Response) {
			r.Answer, r.Body = &wire.ClientResponse_Refusal{Refusal: &wire.Refusal{Reason: wire.Refusal_PRUNED, FirstIndex: 99}}, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			cluster := start(t)
			c := open(t, cluster)
			require.Value(c.Submit(t.Context(), []byte("true")))
			lied := make(chan struct{}, 1)
			cluster.Members[1].Liar.Lie(func(r *servetest.Response) {
				if r.GetRead() != nil && len(r.Body) > 0 {
					lie(r)
					select {
					case lied <- struct{}{}:
					default:
					}
				}
			})
			// A source begins with a random member.
			for len(lied) == 0 {
				s := open(t, cluster).BackupSource()
				require.Value(s.Head(t.Context()))
				page, err := s.Page(t.Context(), 0)
				if err != nil || len(page.Batches) != 1 || !slices.Equal(page.Batches[0].Bytes()[len(page.Batches[0].Bytes())-4:], []byte("true")) {
					t.Fatalf("got %+v and %v", page, err)
				}
			}
		})
	}
}

func TestABackupBelievesTheOnlyMemberThatItHasPruned(t *testing.T) {
	cluster := start(t)
	c := open(t, cluster)
	for range 3 {
		require.Value(c.Submit(t.Context(), []byte("message")))
	}
	require.NoError(t, cluster.Log.Prune(2))
	cluster.Members[1].Stop()
	cluster.Members[2].Stop()
	s := open(t, cluster).BackupSource()
	head := require.Value(s.Head(t.Context()))
	_, err := s.Page(t.Context(), 0)
	if pruned, ok := errors.AsType[*source.PrunedError](err); !ok || pruned.First != 2 || head.Whole || head.Size != 3 {
		t.Fatalf("got %+v and %v", head, err)
	}
}
