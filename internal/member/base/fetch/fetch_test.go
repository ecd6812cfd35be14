package fetch

import (
	"bytes"
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestALiarTakesNoMoreThanItsShareOfTheTime(t *testing.T) {
	const pieces, usual = 50_000, 10 * time.Millisecond
	liar, correct := cluster.Member{Number: 1}, cluster.Member{Number: 2}
	for name, c := range map[string]struct {
		takes  time.Duration
		serves bool
	}{
		"mute":             {pieceTimeout, false},
		"just fast enough": {pieceTimeout - usual, true},
		"false at once":    {usual, false},
	} {
		var schedule turns
		var wasted time.Duration
		for range pieces {
			if schedule.order([]cluster.Member{liar, correct})[0].Number == liar.Number {
				wasted += c.takes
				if c.serves {
					schedule.served(liar, c.takes)
					continue
				}
				schedule.failed(liar)
			}
			schedule.served(correct, usual)
		}
		if wasted > pieces*usual+pieceTimeout {
			t.Errorf("a liar that is %s takes %v, where all pieces need %v", name, wasted, pieces*usual)
		}
	}
}

var piece = []byte("a piece of the base")

func isPiece(content []byte) bool { return bytes.Equal(content, piece) }

func serving(body []byte) func(*servetest.Response) {
	return func(r *servetest.Response) {
		r.ClientResponse, r.Body = &wire.ClientResponse{Answer: &wire.ClientResponse_Copy{Copy: &wire.CopyResponse{}}}, body
	}
}

// asThirdMember returns a fetcher that asks the first members of the cluster.
func asThirdMember(t *testing.T, c *servetest.Cluster, asked int) *Peers {
	p := New(c.File.ID, c.Members[2].Key, func() ([]cluster.Member, error) { return c.File.Members[:asked], nil })
	t.Cleanup(p.HangUp)
	return p
}

func TestALiarIsPassedOver(t *testing.T) {
	c := servetest.Start(t, servetest.Options{})
	c.Members[1].Lie(serving(piece))
	for name, lie := range map[string]func(*servetest.Response){
		"another piece": serving([]byte("a piece of another")),
		"no piece":      serving(nil),
		"no answer":     func(r *servetest.Response) { r.Withheld = true },
		"a heartbeat":   func(r *servetest.Response) { r.ClientResponse = &wire.ClientResponse{} },
		"a long refusal": func(r *servetest.Response) {
			refusal := &wire.Refusal{Detail: strings.Repeat("\x1b[2J", 500)}
			r.ClientResponse = &wire.ClientResponse{Answer: &wire.ClientResponse_Refusal{Refusal: refusal}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			var lies atomic.Int64
			c.Members[0].Lie(func(r *servetest.Response) {
				lies.Add(1)
				lie(r)
			})
			both := asThirdMember(t, c, 2)
			for range 3 {
				if got := require.Value(both.Fetch(t.Context(), base.Piece{}, isPiece)); !isPiece(got) {
					t.Fatalf("got %q", got)
				}
			}
			if lies.Load() == 0 {
				t.Error("the liar was never asked")
			}
			both.HangUp()

			_, err := asThirdMember(t, c, 1).Fetch(t.Context(), base.Piece{}, isPiece)
			if err == nil || len(err.Error()) > 1000 || strings.Contains(err.Error(), "\x1b") {
				t.Errorf("from the liar alone: %q", err)
			}
		})
	}
}

func TestALiarThatStallsDoesNotHoldUpAStop(t *testing.T) {
	c := servetest.Start(t, servetest.Options{})
	ctx, stop := context.WithCancel(t.Context())
	c.Members[0].Lie(func(*servetest.Response) {
		stop()
		<-t.Context().Done()
	})
	if got, err := asThirdMember(t, c, 1).Fetch(ctx, base.Piece{}, isPiece); err == nil {
		t.Errorf("got %q", got)
	}
}
