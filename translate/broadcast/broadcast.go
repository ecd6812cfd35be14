// Package broadcast is what both translations stand on: a broadcast in which
// even a liar has only one stream.
//
// There are four, and either translation runs on any of them: OverWormholes here
// (2t+1 members), oarcast.New and coan.ThreeStep (3t+1), and coan.TwoStep (4t+1).
package broadcast

import (
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/machine"
)

const (
	// MaxPayload bounds one payload.
	MaxPayload = 64 << 10
	// Window bounds the own payloads that are sent and not yet read back.
	Window = 16
	// Retain bounds the bytes of each stream that a member keeps for slower ones.
	// Nobody can tell slow from dead, so there must be a bound, and a member that
	// falls further behind counts as crashed.
	Retain = 64 << 20
)

// Broadcast is one member's end of a broadcast. While no more members fail than
// its group allows, all correct members read the same stream from each sender,
// and a correct sender's stream is what it sent.
//
// As a machine it has no outputs, since its user reads with Next. Links must
// deliver each message, in any order.
type Broadcast interface {
	machine.Machine[[]byte]
	machine.Drafter
	Group() Group
	// Ready reports whether Send may be called.
	Ready() bool
	// Send appends at most MaxPayload bytes to the own stream, and keeps them.
	Send(payload []byte)
	// Next reads a stream's next payload. A caller that stops reading a stream
	// thereby bounds what its sender can make this member keep. The own stream
	// must be read too.
	Next(sender int) ([]byte, bool)
}

// Group is a member's place among those numbered from 1 to Members, of which up
// to Faults may crash or lie.
type Group struct {
	Self, Members, Faults int
}

// Check returns an error unless the group is well formed and has more than
// redundancy members for each fault. The error names the protocol.
func (g Group) Check(protocol string, redundancy int) error {
	switch {
	case g.Members < 1 || g.Members > limit.Members:
		return fmt.Errorf("%d members: give 1 to %d", g.Members, limit.Members)
	case g.Faults < 0 || g.Faults > limit.Members:
		return fmt.Errorf("%d faults: give 0 to %d", g.Faults, (g.Members-1)/redundancy)
	case g.Members <= redundancy*g.Faults:
		return fmt.Errorf("%d members are too few for %s with t = %d: it needs %dt+1 = %d",
			g.Members, protocol, g.Faults, redundancy, redundancy*g.Faults+1)
	case !g.Has(g.Self):
		return fmt.Errorf("there is no member %d: give 1 to %d", g.Self, g.Members)
	}
	return nil
}

// Has reports whether a number is a member's.
func (g Group) Has(member int) bool { return 1 <= member && member <= g.Members }
