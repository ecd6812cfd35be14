// Package approx is Coan's approximate agreement (his Protocol 4), written for
// crashes only. Package coan makes it survive liars.
//
// Each member starts with a reading, and all end within epsilon of each other.
// The arithmetic is float64, so rounding can add up to 2n units in the last place
// of the largest reading.
package approx

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/translate/coan"
)

// State is what a member says in a round.
type State struct {
	Value float64
	// Rounds is the round after which the member decides, or 0 until it knows.
	Rounds int
}

// Protocol is approximate agreement for one size of cluster.
type Protocol struct {
	members, faults int
	// rate is the paper's c: every averaging round divides the spread by it.
	rate      int
	epsilon   float64
	low, high float64
	// rounds is 0 if the first two rounds are to estimate it.
	rounds int
}

var _ coan.Protocol[State] = Protocol{}

// New returns the paper's protocol. Every decision lies between two correct
// members' readings. That takes 3t+1 members, with or without wormholes: among
// fewer, nobody can tell t false readings from t true ones.
func New(members, faults int, epsilon float64) (Protocol, error) {
	if faults >= 0 && members <= 3*faults {
		return Protocol{}, fmt.Errorf("%d members cannot stay inside the correct readings if %d are false: that takes 3t+1 = %d; Within needs only 2t+1, and promises less",
			members, faults, 3*faults+1)
	}
	return newProtocol(members, faults, epsilon, -math.MaxFloat64, math.MaxFloat64)
}

// Within returns a protocol for 2t+1 members whose readings are known to lie from
// low to high. Every decision lies between two readings in that range, but these
// may be liars': a liar can move the result, though it cannot split it.
//
// The number of rounds follows from the range, because the paper's estimate of it
// holds only from 3t+1 members on.
func Within(members, faults int, epsilon, low, high float64) (Protocol, error) {
	if !(-math.MaxFloat64 <= low && low <= high && high <= math.MaxFloat64) {
		return Protocol{}, fmt.Errorf("%v to %v is no range: give two finite numbers, the lower first", low, high)
	}
	p, err := newProtocol(members, faults, epsilon, low, high)
	if err != nil {
		return Protocol{}, err
	}
	p.rounds = max(1, p.roundsFor(low, high))
	return p, nil
}

func newProtocol(members, faults int, epsilon, low, high float64) (Protocol, error) {
	switch {
	case faults < 0:
		return Protocol{}, fmt.Errorf("%d faults: give 0 or more", faults)
	case members <= 2*faults:
		return Protocol{}, fmt.Errorf("%d members cannot agree if %d fail: that takes 2t+1 = %d", members, faults, 2*faults+1)
	case !(0 < epsilon && epsilon <= math.MaxFloat64):
		return Protocol{}, fmt.Errorf("epsilon is %v: give a finite number above 0", epsilon)
	}
	return Protocol{members: members, faults: faults, rate: max(2, (members-1)/max(1, faults)), epsilon: epsilon, low: low, high: high}, nil
}

// Encode returns a reading as a member's input.
func Encode(reading float64) []byte {
	return binary.BigEndian.AppendUint64(nil, math.Float64bits(reading))
}

// Decode reads an input or a decision.
func Decode(b []byte) (float64, error) {
	if len(b) != 8 {
		return 0, fmt.Errorf("a reading has 8 bytes, not %d", len(b))
	}
	return math.Float64frombits(binary.BigEndian.Uint64(b)), nil
}

// Check implements coan.Protocol.
func (p Protocol) Check(members, faults int) error {
	if members != p.members || faults != p.faults {
		return fmt.Errorf("the protocol is for %d members with t = %d, and the group has %d with t = %d: make it for the group",
			p.members, p.faults, members, faults)
	}
	return nil
}

// Start implements coan.Protocol. NaN and the infinities are no readings.
func (p Protocol) Start(_ int, input []byte) (State, bool) {
	value, err := Decode(input)
	if value == 0 {
		value = 0 // A sort may put -0 on either side of 0.
	}
	return State{Value: value, Rounds: p.rounds}, err == nil && p.low <= value && value <= p.high
}

// Next implements coan.Protocol.
func (p Protocol) Next(member, round int, heard []coan.Heard[State]) State {
	var next State
	sample := make([]float64, len(heard))
	for i, h := range heard {
		sample[i] = h.State.Value
		if h.Member == member {
			next.Rounds = h.State.Rounds
		}
	}
	slices.Sort(sample)
	if next.Rounds != 0 {
		next.Value = p.average(sample)
		return next
	}
	next.Value = sample[len(sample)/2]
	if round == 2 {
		next.Rounds = 2 + p.roundsFor(sample[0], sample[len(sample)-1])
	}
	return next
}

// Decide implements coan.Protocol.
func (p Protocol) Decide(_, round int, state State) ([]byte, bool) {
	if round != state.Rounds {
		return nil, false
	}
	return Encode(state.Value), true
}

// average is the mean of every t-th value of a sorted sample.
func (p Protocol) average(sample []float64) float64 {
	var mean float64
	for i := range p.rate {
		mean += float64(sample[i*p.faults] / float64(p.rate))
	}
	// Rounding must not carry the mean outside the sample.
	return min(max(mean, sample[0]), sample[(p.rate-1)*p.faults])
}

// roundsFor counts the averaging rounds that bring a range within epsilon. It
// divides, because math.Log differs between processors; the conversions here and
// in average forbid fused operations for the same reason.
func (p Protocol) roundsFor(low, high float64) int {
	rounds, c := 0, float64(p.rate)
	spread := high - low
	if math.IsInf(spread, 1) {
		rounds, spread = 1, float64(high/c)-float64(low/c)
	}
	for ; spread > p.epsilon; spread /= c {
		rounds++
	}
	return rounds
}
