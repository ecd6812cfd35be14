package mending

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

const streamLength = 6

// disk holds stream 1. unreadable says why a frame cannot be read.
type disk struct {
	frames     map[uint64]atomicbcast.Frame
	unreadable map[uint64]error
}

func (d disk) Check(_ int, position uint64) error {
	if position < 1 || position > streamLength {
		return diskerr.ErrNotHeld
	}
	return d.unreadable[position]
}

func (d disk) MarkAbove(stream int, position uint64) (wormhole.Mark, bool) {
	if d.Check(stream, position+1) != nil {
		return wormhole.Mark{}, false
	}
	return d.frames[position+1].Frame().Certificate.Before(), true
}

func (d disk) MarkBelow(stream int, position uint64) (wormhole.Mark, bool) {
	if d.Check(stream, position-1) != nil {
		return wormhole.Mark{}, false
	}
	return d.frames[position-1].Head().Mark, true
}

// describe writes a request to peer 2 for 3 frames from the fifth down as "2:5..3".
func describe(now time.Time, e Effects) (words []string) {
	if p := e.Pull; p != nil {
		words = append(words, fmt.Sprintf("%d:%d..%d", p.Peer, p.First, p.First-uint64(p.Count)+1))
	}
	return append(words, transcript.Words(now, e.Out)...)
}

// play runs a transcript for a member whose timeout is 1s. It is linked to members 2
// and 3, and has stored six frames of that size.
func play(t *testing.T, frameSize int, text string) {
	t.Helper()
	hole := (&sim.World{Rand: rand.New(rand.NewPCG(1, 2))}).NewWormhole(true)
	group := rbcast.Group{Members: []rbcast.Member{{Number: 1, Wormhole: hole}}}
	payload := atomicbcast.ParsePayload(make([]byte, frameSize))
	certify := func(position uint64) atomicbcast.Frame {
		cert := require.Value(hole.Certify(hole.At(), group.Digest(1, position, payload)))
		return require.Value(rbcast.Verify(group, rbcast.Frame[*atomicbcast.Payload]{Sender: 1, Position: position, Payload: payload, Certificate: cert}))
	}
	d := disk{frames: map[uint64]atomicbcast.Frame{}, unreadable: map[uint64]error{}}
	for position := range uint64(streamLength) {
		d.frames[position+1] = certify(position + 1)
	}
	m, now, linked := New(time.Second, d), time.Unix(1, 0), peers.List{{Number: 2}, {Number: 3}}
	number := func(arg string) uint64 { return require.Value(strconv.ParseUint(arg, 10, 64)) }
	// set takes FIRST LAST.
	set := func(args []string, err error) {
		for position := number(args[0]); position <= number(args[1]); position++ {
			d.unreadable[position] = err
		}
	}
	arrives := func(frame func(position uint64) atomicbcast.Frame) func([]string) {
		return transcript.Input(t, func(args []string) []string {
			position := number(args[0])
			if !m.Lacks(1, position) || !m.Copied(frame(position)) {
				return []string{"refused"}
			}
			delete(d.unreadable, position)
			if m.Mended(1, position) {
				return []string{"done"}
			}
			return nil
		})
	}
	transcript.Run(t, text, map[string]func([]string){
		"wait":     func(args []string) { now = now.Add(require.Value(time.ParseDuration(args[0]))) },
		"alone":    func([]string) { linked = nil },
		"linked":   func(args []string) { linked.Add(int(number(args[0]))) },
		"pruned":   func(args []string) { set(args, diskerr.ErrPruned) },
		"readable": func(args []string) { set(args, nil) },
		"damaged": transcript.Input(t, func(args []string) []string {
			damage := &diskerr.DamageError{Stream: 1, Position: number(args[0]), Count: number(args[1]) - number(args[0]) + 1}
			set(args, damage)
			return describe(now, m.Damaged(damage))
		}),
		"damaged-file": transcript.Input(t, func(args []string) []string { return describe(now, m.Damaged(&diskerr.DamageError{File: args[0]})) }),
		"step":         transcript.Input(t, func([]string) []string { return describe(now, m.Step(now, linked)) }),
		"copy":         arrives(func(position uint64) atomicbcast.Frame { return d.frames[position] }),
		// The stream's owner certifies that position once more, later in its history.
		"rival": arrives(certify),
		"state": transcript.Is(t, func() string { return m.State().String() }),
		"holes": transcript.Is(t, func() string { return strconv.Itoa(m.Holes()) }),
	})
}

func TestHoleIsFilledFromTheTopDown(t *testing.T) {
	play(t, 1, `
		step
		state sound
		pruned 1 2
		damaged 3 5 -> warning
		damaged 3 5           # known already
		state choosing
		step -> 2:5..3 again=2s
		state waiting
		step -> again=2s
		copy 3 -> refused     # nothing vouches for it yet
		copy 5
		copy 5 -> refused
		copy 4
		copy 3 -> done
		state sound
	`)
}

func TestHoleAtTheEndIsFilledFromBelow(t *testing.T) {
	play(t, 1, `
		damaged 5 6 -> warning
		step -> 2:5..5 again=2s
		copy 6 -> refused
		copy 5
		state choosing
		step -> 2:6..6 again=2s
		rival 6 -> refused
		copy 6 -> done
	`)
}

func TestRunThatEndsInAKnownFrameIsTakenWhole(t *testing.T) {
	play(t, 1, `
		damaged 5 5 -> warning
		damaged 2 5 -> warning
		damaged 3 4           # known already
		step -> 2:5..5 again=2s
		copy 5
		step -> 2:4..2 again=2s
		copy 4
		copy 3
		copy 2 -> done
	`)
}

func TestLiarsCertifiedRivalIsRefused(t *testing.T) {
	play(t, 1, `
		damaged 3 3 -> warning
		step -> 2:3..3 again=2s
		rival 3 -> refused
		state waiting
		wait 2s
		step -> 3:3..3 again=2s
		copy 3 -> done
	`)
}

func TestHoleThatNobodyFillsDoesNotHoldUpTheNext(t *testing.T) {
	play(t, 1, `
		damaged 2 2 -> warning
		damaged 4 4 -> warning
		step -> 2:2..2 again=2s
		wait 2s
		step -> 3:2..2 again=2s
		wait 2s
		step -> 2:4..4 again=2s
		copy 4
		step -> 2:2..2 again=2s
	`)
}

func TestAnswerEndsAtTheByteLimit(t *testing.T) {
	play(t, rbcast.PullBytes/2, `
		damaged 2 5 -> warning
		step -> 2:5..2 again=2s
		copy 5
		state waiting
		copy 4
		state choosing
		step -> 2:3..2 again=2s
	`)
}

func TestMemberWithoutPeersWaitsForALink(t *testing.T) {
	play(t, 1, `
		alone
		damaged 2 2 -> warning
		step
		state choosing
		linked 3
		step -> 3:2..2 again=2s
	`)
}

func TestDamageThatHasGoneIsForgotten(t *testing.T) {
	play(t, 1, `
		damaged 1 3 -> warning
		readable 3 3
		step -> again=0s
		step -> 2:2..1 again=2s
		pruned 1 2
		wait 2s
		step -> again=0s
		state sound
	`)
}

func TestFrameInTheMiddleSplitsAHole(t *testing.T) {
	play(t, 1, `
		damaged 2 5 -> warning
		readable 4 4
		copy 3
		holes 2
	`)
}

func TestOtherDamageIsOnlyToldOnce(t *testing.T) {
	play(t, 1, `
		damaged-file index -> warning
		damaged-file index
		damaged-file snapshot -> warning
		state sound
	`)
}

func TestHolesAreBounded(t *testing.T) {
	m := New(time.Second, disk{})
	for position := range uint64(maxHoles + 10) {
		m.Damaged(&diskerr.DamageError{Stream: 1, Position: 2*position + 1})
	}
	if m.Holes() != maxHoles {
		t.Errorf("%d holes are in hand, want %d", m.Holes(), maxHoles)
	}
}
