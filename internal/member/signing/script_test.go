package signing

import (
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

const journal, counter = true, false

// host is all that surrounds the machine: the wormhole, the store and the peers.
type host struct {
	hole *sim.Wormhole
	// marks holds the origin, and then the mark after each frame that was ever certified.
	marks  []wormhole.Mark
	drafts []Draft
	// imposed is set if others chose the stream's origin.
	imposed bool
	view    View
}

func (h *host) Origin() (wormhole.Mark, bool) { return h.marks[0], !h.imposed }

func (h *host) Drafts() []Draft { return h.drafts }

func (h *host) MarkBefore(position uint64) (wormhole.Mark, bool) { return h.marks[position-1], true }

func (h *host) read(position uint64) {
	h.view.Head = rbcast.Head{Position: position, Mark: h.marks[position]}
}

// draft stores a draft after the head. Its name is its payload.
func (h *host) draft(name string) Draft {
	p, head := atomicbcast.ParsePayload([]byte(name)), h.view.Head
	d := Draft{Position: head.Position + 1, Payload: p, After: head.Mark, Digest: rbcast.Group{}.Digest(1, head.Position+1, p)}
	h.drafts = append(h.drafts, d)
	return d
}

// sealed follows a certificate for the next frame.
func (h *host) sealed() {
	h.marks, h.drafts = append(h.marks, h.hole.At()), nil
	h.view.Stored++
	h.read(h.view.Stored)
}

func describe(now time.Time, e Effects) (words []string) {
	if e.Mark {
		words = append(words, "mark")
	}
	if e.Sign != nil {
		words = append(words, "sign")
	}
	if e.Resume != nil {
		words = append(words, "resume="+string(e.Resume.Payload.Bytes()))
	}
	if e.Frame != nil {
		words = append(words, "frame="+string(e.Frame.Frame().Payload.Bytes()))
	}
	if e.Dropped {
		words = append(words, "dropped")
	}
	if e.GapChanged {
		words = append(words, "gap-changed")
	}
	if errors.Is(e.Err, ErrRolledBack) {
		words = append(words, "rolled-back")
	} else if e.Err != nil {
		words = append(words, "stop")
	}
	return append(words, transcript.Words(now, e.Out)...)
}

// play runs a transcript for member 1, whose timeout is 1s. It starts seated, with two
// frames certified, stored and read, and with all its peers heard.
func play(t *testing.T, journaled bool, text string) {
	t.Helper()
	world := &sim.World{Rand: rand.New(rand.NewPCG(1, 2))}
	h := &host{hole: world.NewWormhole(journaled)}
	h.marks, h.view = []wormhole.Mark{h.hole.At()}, View{Seated: true, QuorumHeard: true, Stream: h}
	h.read(0)
	for range 2 {
		d := h.draft("old")
		require.Value(h.hole.Certify(d.After, d.Digest))
		h.sealed()
	}
	m, now := New(1, time.Second), time.Unix(1, 0)
	group := rbcast.Group{Members: []rbcast.Member{{Number: 1, Wormhole: h.hole}}}
	failures := map[string]error{"unavailable": wormhole.ErrUnavailable, "denied": wormhole.ErrDenied}
	flags := map[string]*bool{
		"seated": &h.view.Seated, "quorum-heard": &h.view.QuorumHeard, "more-to-come": &h.view.MoreToCome,
		"halted": &h.view.Halted, "origin-imposed": &h.imposed,
	}
	number := func(args []string) uint64 { return require.Value(strconv.ParseUint(args[len(args)-1], 10, 64)) }
	var request *Request
	input := func(do func(args []string) Effects) func([]string) {
		return transcript.Input(t, func(args []string) []string {
			e := do(args)
			if e.Sign != nil {
				request = e.Sign
			}
			if e.Resume != nil {
				m.Begin(*e.Resume, 1, group)
			}
			if e.Frame != nil {
				h.sealed()
			}
			return describe(now, e)
		})
	}
	transcript.Run(t, text, map[string]func([]string){
		// The surroundings.
		"set":    func(args []string) { *flags[args[0]] = true },
		"unset":  func(args []string) { *flags[args[0]] = false },
		"wait":   func(args []string) { now = now.Add(require.Value(time.ParseDuration(args[0]))) },
		"holds":  func(args []string) { h.view.Stored = number(args); h.read(h.view.Stored) }, // that many frames, all read
		"reads":  func(args []string) { h.read(number(args)) },                                // that many of them
		"stores": func(args []string) { h.draft(args[0]) },
		"records": func([]string) { // The journal takes the newest draft, and no certificate comes out.
			d := h.drafts[len(h.drafts)-1]
			require.NoError(t, h.hole.Record(d.After, d.Digest))
		},
		"burns": func(args []string) { h.hole.Burn(number(args)) },
		"new-stream": func(args []string) { // from that many ids beyond the counter
			h.marks, h.view.Stored = []wormhole.Mark{{ID: h.hole.At().ID + number(args)}}, 0
			h.read(0)
			m.Reread(now)
		},
		"enrolled-another": func([]string) { group.Members[0].Wormhole = world.NewWormhole(journaled) },

		// The inputs.
		"step":       input(func([]string) Effects { return m.Step(now, h.view) }),
		"begin":      func(args []string) { m.Begin(h.draft(args[0]), 1, group) },
		"sync-begun": func([]string) { m.SyncBegun() },
		"synced":     func([]string) { m.Synced() },
		"marked": input(func(args []string) Effects {
			switch len(args) {
			case 0:
				return m.Marked(now, h.hole.At(), nil)
			case 1:
				return m.Marked(now, wormhole.Mark{}, failures[args[0]])
			}
			return m.Marked(now, h.marks[number(args)], nil) // "at frame N"
		}),
		"certified": input(func(args []string) Effects {
			if len(args) > 0 {
				return m.Certified(now, wormhole.Certificate{}, failures[args[0]])
			}
			cert, err := h.hole.Certify(request.After, request.Digest)
			return m.Certified(now, cert, err)
		}),

		"state": transcript.Is(t, func() string { return m.State(h.view.Head).String() }),
	})
}
