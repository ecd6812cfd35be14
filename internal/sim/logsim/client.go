package logsim

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	// firstClient is the first party that is not a host.
	firstClient = 100
	// patience is how long a client waits before it tries another member.
	patience = 4 * timeout
)

// exchange is a batch on its way to a member, or back with a receipt.
type exchange struct {
	batch   *atomicbcast.Batch
	receipt *receipt
}

// receipt says where a batch stands. It has no note if the member has pruned
// what a proof would need.
type receipt struct {
	index uint64
	chain roster.Chain
	note  []byte
	proof []ledger.Hash
}

func (x exchange) String() string {
	if x.receipt == nil {
		return fmt.Sprintf("submit sequence %d", x.batch.Sequence)
	}
	return fmt.Sprintf("sequence %d has index %d", x.batch.Sequence, x.receipt.index)
}

func (r *run) exchanged(from, to int, x exchange) {
	if to < firstClient {
		r.hosts[to-1].submit(from, x.batch)
	} else {
		r.clients[to-firstClient].replied(r.hosts[from-1], x.batch, x.receipt)
	}
}

// client is one correct session. It pipelines, retries and fails over.
type client struct {
	*run
	party   int
	session atomicbcast.Session
	chain   roster.Chain
	// member is the place in hosts of the one that it talks to.
	member int

	planned        int
	sequence       uint64
	unacknowledged []*atomicbcast.Batch
	retrying       bool
}

func (r *run) newClient(key roster.Key) *client {
	c := &client{
		run: r, party: firstClient + len(r.clients), session: atomicbcast.Session{Client: key, Nonce: r.Rand.Uint64()},
		chain: roster.NewChain(r.first), member: r.Rand.IntN(r.Nodes),
	}
	r.Name(c.party, fmt.Sprintf("client %d", c.party))
	r.clients = append(r.clients, c)
	return c
}

// plan sends bursts during the storm, and the first client one after it too.
func (c *client) plan() {
	c.planned = 1 + c.Rand.IntN(4)
	for range c.planned {
		c.After(c.Between(0, c.Storm()), c.burst)
	}
	if c.party == firstClient {
		c.planned++
		c.After(c.Storm()+c.Between(0, timeout), c.burst)
	}
}

func (c *client) burst() {
	c.planned--
	for range sim.Pick(c.World, 1, 1, 3) {
		kind, count := atomicbcast.Command, 1
		if c.Chance(0.6) {
			kind, count = atomicbcast.Plain, sim.Pick(c.World, 1, 2, 9)
		}
		messages := make([][]byte, count)
		for i := range messages {
			messages[i] = fmt.Appendf(nil, "%d/%d", c.party, c.sequence+uint64(i))
		}
		c.submit(kind, messages...)
	}
}

func (c *client) submit(kind atomicbcast.Kind, messages ...[]byte) {
	header := atomicbcast.BatchHeader{Session: c.session, Kind: kind, Sequence: c.sequence, Acknowledged: c.sequence}
	if len(c.unacknowledged) > 0 {
		header.Acknowledged = c.unacknowledged[0].Sequence
	}
	b := c.oracle.authorize(header, messages...)
	c.sequence, c.unacknowledged = c.sequence+uint64(len(messages)), append(c.unacknowledged, b)
	c.front.Send(c.party, c.member+1, exchange{batch: b})
	c.watch()
}

func (c *client) watch() {
	if c.retrying || len(c.unacknowledged) == 0 {
		return
	}
	c.retrying = true
	oldest := c.unacknowledged[0]
	c.After(patience, func() {
		c.retrying = false
		if slices.Contains(c.unacknowledged, oldest) {
			c.Count("client: failed over")
			c.member = (c.member + 1) % len(c.hosts)
			for _, b := range c.unacknowledged {
				c.front.Send(c.party, c.member+1, exchange{batch: b})
			}
		}
		c.watch()
	})
}

func (c *client) replied(from *host, b *atomicbcast.Batch, r *receipt) {
	if !slices.Contains(c.unacknowledged, b) {
		return
	}
	// A real client would report that its receipt is pruned. This one goes on,
	// so that the oracle can check the index that a correct member gave.
	if r.note == nil && from.liar == nil {
		c.Count("client: receipt pruned")
	} else if c.verify(b, r) != nil {
		c.Count("client: receipt refused")
		return
	}
	c.oracle.acknowledged(c, b, r.index)
	c.unacknowledged = slices.DeleteFunc(c.unacknowledged, func(other *atomicbcast.Batch) bool { return other == b })
}

// verify judges a receipt with the code that real clients use.
func (c *client) verify(b *atomicbcast.Batch, r *receipt) error {
	for len(c.chain) < len(r.chain) {
		longer, err := c.chain.Extend(r.chain[len(c.chain)], verify)
		if err != nil {
			return err
		}
		c.chain = longer
	}
	claim, err := ledger.Peek(cluster, r.note)
	if err != nil {
		return err
	}
	cosigned, err := c.chain.At(claim.Size).Committee(verify).Open(r.note)
	if err != nil {
		return err
	}
	return cosigned.VerifyRange(r.index, b.Leaves(), r.proof)
}
