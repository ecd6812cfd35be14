package express

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

// blockWeight bounds a block's batches. A have waits for the whole block, on the link and
// on the disk.
const blockWeight = 4 << 20

// weigh returns the weight of batches, as the windows count it.
func weigh(batches ...*atomicbcast.Batch) (weight int) {
	for _, b := range batches {
		weight += len(b.Bytes()) + limit.BatchOverhead + b.Len()*limit.MessageOverhead
	}
	return weight
}

// inbox holds the batches that wait for a block, by the place of the member that passed them.
type inbox struct {
	batches [][]*atomicbcast.Batch
	weights []int
	// turn is the place whose batch goes next.
	turn int
}

func newInbox(members int) inbox {
	return inbox{batches: make([][]*atomicbcast.Batch, members), weights: make([]int, members)}
}

// add drops what a correct member never has out: that is far less than its nth of a window
// and one block.
func (in *inbox) add(place int, batches []*atomicbcast.Batch) {
	weight := in.weights[place] + weigh(batches...)
	if weight <= limit.WindowWeight/len(in.weights)+blockWeight {
		in.batches[place], in.weights[place] = append(in.batches[place], batches...), weight
	}
}

func (in *inbox) weight() (sum int) {
	for _, w := range in.weights {
		sum += w
	}
	return sum
}

// take removes one block's batches. Members take turns, so none can crowd out another.
func (in *inbox) take() (taken []*atomicbcast.Batch) {
	for room, left := blockWeight, in.weight(); left > 0; in.turn = (in.turn + 1) % len(in.batches) {
		waiting := in.batches[in.turn]
		if len(waiting) == 0 {
			continue
		}
		weight := weigh(waiting[0])
		if weight > room {
			break
		}
		taken, room, left = append(taken, waiting[0]), room-weight, left-weight
		waiting[0] = nil
		in.batches[in.turn], in.weights[in.turn] = waiting[1:], in.weights[in.turn]-weight
	}
	return taken
}

// Passed takes a peer's batches, which chain.ParseBatches has checked.
func (m *Machine) Passed(from int, batches []*atomicbcast.Batch) {
	if place := placeOf(m.epoch.Roster, from); place >= 0 && m.State() == Open && m.run.leader == m.cfg.Member {
		m.run.inbox.add(place, batches)
	}
}

// lead makes the next blocks. It begins once all have seen the run open, so that nobody
// has to keep blocks for a run that is yet to come.
func (m *Machine) lead(e *Effects) {
	r := m.run
	unheard := func(other roster.Member) bool {
		return other.Number != m.cfg.Member && m.greeted[other.Number] != r.name
	}
	if r.inbox.weight() == 0 || slices.ContainsFunc(m.epoch.Roster.Members, unheard) {
		return
	}
	for r.inbox.weight() > 0 && uint64(len(r.held)) < m.cfg.Depth {
		// A small block waits until the last is synced. All that comes meanwhile shares its
		// signatures and its sync.
		tip := m.tip()
		if tip.Number > max(r.durable.block, r.base.Number) && r.inbox.weight() < blockWeight {
			return
		}
		var milestone *chain.Proof
		if m.needsMilestone(tip.Number + 1) {
			milestone = new(m.proof())
		}
		b := chain.NewBlock(r.name, tip, milestone, r.inbox.take())
		r.hold(b)
		e.Push = append(e.Push, b)
	}
}
