//go:build linux

package chaos

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cli/demo"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// tally counts the lies of each kind, to show that they were told.
type tally struct {
	mu   sync.Mutex
	told map[string]int
}

func (t *tally) add(lie string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.told[lie]++
}

func (t *tally) counts() map[string]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.told)
}

func flipLast(b []byte) []byte {
	b[len(b)-1] ^= 1
	return b
}

func TestLyingMember(t *testing.T) {
	t.Parallel()
	const liar, kindsOfLie = 2, 6
	c := harness.New(t, harness.Options{})
	count := tally{told: map[string]int{}}
	closeFront := corrupt(t, c, liar, lies{
		toClient: func(h *wire.ClientResponse, body []byte) [][]byte {
			if h.GetResult() != nil {
				count.add("false result")
				body = kv.Result{Outcome: kv.Done, Value: []byte("never written")}.Bytes()
			}
			for _, p := range h.GetSubmit().GetPlacements() {
				count.add("false index")
				p.Index++
			}
			return [][]byte{body}
		},
		toMember: func(to int, h *wire.MemberMessage, body []byte) [][]byte {
			switch chance := rand.N(100); {
			case h.GetCheckpoint() != nil && chance < 20:
				count.add("false checkpoint signature")
				flipLast(h.GetCheckpoint().GetSignature())
			case h.GetFrame() == nil:
			case chance < 3:
				count.add("changed frame")
				flipLast(body)
			case chance < 20:
				count.add("repeated frame")
				return [][]byte{body, body}
			case chance < 50 && to == 1:
				count.add("frame hidden from one peer")
				return nil
			}
			return [][]byte{body}
		},
	})
	s := begin(t, c, light)
	require.Eventually(t, "every kind of lie", func() bool { return len(count.counts()) == kindsOfLie })
	s.endure(pick(2*time.Second, 20*time.Second))
	t.Log("lies told:", count.counts())

	// Those lies prove nothing against it. Two votes that its wormhole certified do.
	c.Node(liar).Stop()
	closeFront()
	stop, err := demo.VoteTwice(t.Context(), c.Node(liar).Config, s.StatusOf(1).Instance+1)
	require.NoError(t, err)
	defer func() { require.NoError(t, stop()) }()
	require.Eventually(t, "the conviction", func() bool { return slices.Equal(s.Status().Convicted(), []int{liar}) })
	s.finish(liar)
}

func TestCatchingUpPastPruningAndFalseChunks(t *testing.T) {
	t.Parallel()
	const liar, sleeper, retained = 1, 3, 1000
	c := harness.New(t, harness.Options{Init: []string{"--retain", fmt.Sprint(retained), "--snapshot-interval", "4MiB"}})
	corrupt(t, c, liar, lies{
		toClient: func(_ *wire.ClientResponse, body []byte) [][]byte { return [][]byte{body} },
		toMember: func(_ int, h *wire.MemberMessage, body []byte) [][]byte {
			if h.GetChunk() != nil {
				// An empty answer would be the truth about a snapshot that it lacks.
				if len(body) == 0 {
					body = make([]byte, 1<<20)
				}
				flipLast(body)
			}
			return [][]byte{body}
		},
	})
	s := begin(t, c, heavy/2)
	s.stream.retained = retained
	store := c.Client().KV()
	// A transfer can be over before the liar's link is up, and then does not count.
	for round, refused := 0, 0; refused < pick(1, 3); round++ {
		if round == 10 {
			t.Fatalf("false chunks were noticed in only %d of %d transfers", refused, round)
		}
		c.Node(sleeper).Kill()
		// These make a snapshot of several chunks, and reach the sleeper only in it.
		value := func(i int) []byte { return bytes.Repeat([]byte{byte(round), byte(i)}, 400<<10) }
		const values = 8
		for i := range values {
			require.NoError(t, store.Put(t.Context(), fmt.Sprint("large", i), value(i)))
		}
		size := s.StatusOf(2).Size
		require.Eventually(t, "the others to prune", func() bool { return min(s.StatusOf(1).FirstIndex, s.StatusOf(2).FirstIndex) > size })

		c.Node(sleeper).Start()
		t.Logf("it caught up in %s", s.Converge().Round(time.Millisecond))
		c.Node(sleeper).AwaitLog("fetching their snapshot")
		if strings.Contains(c.Node(sleeper).Stderr(), "member 1 served a false chunk") {
			refused++
		}

		// With member 2 down, every result needs the sleeper's word.
		c.Node(2).Kill()
		for i := range values {
			got, err := store.Get(t.Context(), fmt.Sprint("large", i))
			require.NoError(t, err)
			if !bytes.Equal(got, value(i)) {
				t.Fatalf("value %d came through the snapshot changed", i)
			}
		}
		c.Start()
		s.Converge()
	}
	// A member that has just taken a snapshot holds nothing from before it.
	size := s.StatusOf(2).Size
	require.Eventually(t, "a log to compare", func() bool { return s.StatusOf(2).Size > size+retained })
	s.finish()
}
