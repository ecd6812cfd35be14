package transfer

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
)

func numbers(args []string) (list []int) {
	for _, arg := range args {
		list = append(list, require.Value(strconv.Atoi(arg)))
	}
	return list
}

// describe writes a request for chunk 0 to peer 2 as "2:0".
func describe(now time.Time, e Effects) (words []string) {
	if e.Ask {
		words = append(words, "ask")
	}
	if e.Begin != nil {
		words = append(words, fmt.Sprint("begin=", e.Begin.Manifest.Instance))
	}
	for _, p := range e.Pulls {
		words = append(words, fmt.Sprintf("%d:%d", p.Peer, p.Index))
	}
	return append(words, transcript.Words(now, e.Out)...)
}

// play runs a transcript for the member with the highest number, whose timeout is 1s.
// It starts linked to all the others, and has just decided instance 5.
func play(t *testing.T, members int, cfg Config, text string) {
	t.Helper()
	cfg.Timeout = time.Second
	m, now := New(cfg), time.Unix(1, 0)
	v := View{Decided: 5, Advanced: now, Members: members, Vouchers: members/2 + 1}
	for peer := 1; peer < members; peer++ {
		v.Peers.Add(peer)
	}
	claim := func(pruned uint64) func([]string) {
		return func(args []string) {
			for _, peer := range numbers(args) {
				v.Peers.Get(peer).Report = &wire.Report{Pruned: pruned}
			}
		}
	}
	// answer takes PEER CHUNK.
	answer := func(take func(peer, index int)) func([]string) {
		return transcript.Input(t, func(args []string) []string {
			n := numbers(args)
			if !m.WantsChunk(n[0], m.Chosen().Manifest.Instance, n[1]) {
				return []string{"unwanted"}
			}
			take(n[0], n[1])
			return nil
		})
	}
	transcript.Run(t, text, map[string]func([]string){
		"wait":     func(args []string) { now = now.Add(require.Value(time.ParseDuration(args[0]))) },
		"decides":  func(args []string) { v.Decided, v.Advanced = uint64(numbers(args)[0]), now },
		"pruned":   claim(100),
		"unpruned": claim(0),
		"linked":   func(args []string) { v.Peers.Add(numbers(args)[0]) },
		"lost": func(args []string) {
			v.Peers.Remove(numbers(args)[0])
			m.Lost(numbers(args)[0])
		},
		"step": transcript.Input(t, func([]string) []string { return describe(now, m.Step(now, v)) }),
		"offer": func(args []string) { // PEER INSTANCE
			n := numbers(args)
			m.Offered(n[0], &Offer{Manifest: store.Manifest{SnapshotInfo: store.SnapshotInfo{Instance: uint64(n[1])}}})
		},
		"bad-offer": func(args []string) { m.Offered(numbers(args)[0], nil) },
		"missing":   func(args []string) { m.Begun(numbers(args)) },
		"chunk":     answer(func(peer, index int) { m.ChunkStored(now, peer, index) }),
		"refusal":   answer(func(peer, _ int) { m.ChunkRefused(now, peer) }),
		"state":     transcript.Is(t, func() string { return m.State().String() }),
	})
}
