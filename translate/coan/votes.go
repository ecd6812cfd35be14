package coan

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/internal/family/slots"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

// A vote is for a payload, at a set of levels: a note is that set as 16 bits, then
// the payload. Level 0 is the sender's proposal. Level ready is Bracha's last step.
const (
	ready      = 15
	voteHeader = 2
)

// TwoStep returns the broadcast of the paper's Protocol 2. It needs 4t+1 members
// and no signatures, and a round takes two message delays.
//
// The paper's votes climb levels for ever. Here a member that delivers casts all
// its higher votes in one last message, and level 14 leads into Bracha's ready
// step, so memory is bounded. The price: if liars steer a split vote through
// twelve levels before anybody delivers, that payload may take one delay more.
func TwoStep(g broadcast.Group) (broadcast.Broadcast, error) {
	return newVotes(g, "Coan's two-step broadcast", 4, 1)
}

// ThreeStep returns the broadcast of the paper's Protocol 3, which is Bracha's. It
// needs 3t+1 members and no signatures, and a round takes three message delays.
func ThreeStep(g broadcast.Group) (broadcast.Broadcast, error) {
	return newVotes(g, "Coan's three-step broadcast", 3, ready-1)
}

// newVotes makes both: Bracha's broadcast is the top two levels of the other.
func newVotes(g broadcast.Group, name string, redundancy, echo int) (broadcast.Broadcast, error) {
	if err := g.Check(name, redundancy); err != nil {
		return nil, err
	}
	return slots.New(g, func(slot *slots.Slot) slots.Rule {
		return &votes{slot: slot, group: g, echo: echo, cast: make([]uint16, g.Members)}
	}), nil
}

// votes is the paper's VOTE array for one round of one member.
type votes struct {
	slot  *slots.Slot
	group broadcast.Group
	// echo is the level at which a proposal is repeated.
	echo int
	// cast has the levels at which each member has voted. Only its first counts.
	cast    []uint16
	said    uint16
	tallies []tally
}

type tally struct {
	digest [sha256.Size]byte
	count  [ready + 1]uint8
}

func (v *votes) Propose(payload []byte) { v.vote(1, payload) }

func (v *votes) Hear(from int, note []byte) error {
	if len(note) < voteHeader || len(note) > voteHeader+broadcast.MaxPayload {
		return errors.New("a vote of the wrong size")
	}
	levels, payload := binary.BigEndian.Uint16(note)&^v.cast[from-1], note[voteHeader:]
	v.cast[from-1] |= levels
	if levels&1 != 0 && from == v.slot.Sender {
		v.vote(1<<v.echo, payload)
	}
	if levels>>v.echo == 0 {
		return nil
	}
	n, t, tally := v.group.Members, v.group.Faults, v.tally(payload)
	var next uint16
	for level := v.echo; level <= ready; level++ {
		if levels&(1<<level) == 0 {
			continue
		}
		tally.count[level]++
		switch count := int(tally.count[level]); {
		case level == ready-1:
			if count >= n-t {
				next |= 1 << ready
			}
		case count >= n-t:
			// No correct member can vote for another payload above this level.
			next |= ^uint16(0) << min(level+1, ready)
			v.slot.Deliver(payload)
		case count >= n-2*t:
			next |= 1 << min(level+1, ready)
		}
	}
	v.vote(next, payload)
	return nil
}

func (v *votes) vote(levels uint16, payload []byte) {
	if levels &^= v.said; levels != 0 {
		v.said |= levels
		v.slot.Say(append(binary.BigEndian.AppendUint16(make([]byte, 0, voteHeader+len(payload)), levels), payload...))
	}
}

func (v *votes) tally(payload []byte) *tally {
	digest := sha256.Sum256(payload)
	i := slices.IndexFunc(v.tallies, func(t tally) bool { return t.digest == digest })
	if i < 0 {
		i, v.tallies = len(v.tallies), append(v.tallies, tally{digest: digest})
	}
	return &v.tallies[i]
}
