// Package oarcast makes any deterministic system of actors that survives crashes
// survive as many liars. It follows Ho, Dolev and van Renesse, "Making Distributed
// Applications Robust".
//
// Translate is the translation. It runs on any broadcast.Broadcast: on the
// paper's OARcast, which New returns and which needs 3t+1 members, or on
// wormholes with 2t+1. ARcast is the broadcast that OARcast is built from.
package oarcast

import (
	"crypto/sha256"
	"slices"

	"github.com/pawl-bft/pawl/internal/family/slots"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

const orderTag = "pawl oarcast order v1\x00"

// New returns OARcast. It needs 3t+1 members. Every member is an orderer: it signs
// the first payload that the sender gives it for a slot, and ARcasts that order.
// A payload is delivered on 2t+1 orders, or with more members on over (n+t)/2.
func New(cfg Signed) (broadcast.Broadcast, error) {
	if err := cfg.check("OARcast", 3); err != nil {
		return nil, err
	}
	return slots.New(cfg.Group, func(slot *slots.Slot) slots.Rule {
		return &ordering{cfg: &cfg, slot: slot, orders: make([]echoes, cfg.Group.Members)}
	}), nil
}

// ordering is OARcast for one slot. An order holds only a digest. Each orderer
// sends the payload beside it, and t+1 of any quorum are correct, so it arrives.
type ordering struct {
	cfg  *Signed
	slot *slots.Slot
	// payloads has what the members in offered sent first, until one is delivered.
	payloads []offer
	offered  members
	orders   []echoes
}

type offer struct {
	digest  [sha256.Size]byte
	payload []byte
}

// note is a payload if orderer is 0, and otherwise an echo of an order.
type note struct {
	orderer   int
	payload   []byte
	digest    [sha256.Size]byte
	signature []byte
}

func (o *ordering) Propose(payload []byte) { o.slot.Say(note{payload: payload}.bytes()) }

func (o *ordering) Hear(from int, b []byte) error {
	n, err := parseNote(b, o.cfg.Group.Members)
	if err != nil {
		return err
	}
	if n.orderer == 0 {
		o.offer(from, n.payload)
	} else if err := o.echo(from, n); err != nil {
		return err
	}
	for _, p := range o.payloads {
		if o.ordered(p.digest) {
			o.slot.Deliver(p.payload)
			o.payloads = nil
		}
	}
	return nil
}

func (o *ordering) offer(from int, payload []byte) {
	if o.offered.has(from) || o.slot.Delivered() {
		return
	}
	o.offered.add(from)
	digest := sha256.Sum256(payload)
	if !slices.ContainsFunc(o.payloads, func(p offer) bool { return p.digest == digest }) {
		o.payloads = append(o.payloads, offer{digest: digest, payload: slices.Clone(payload)})
	}
	if self := o.cfg.Group.Self; from == o.slot.Sender {
		if from != self {
			o.Propose(payload)
		}
		signature := o.cfg.Keys.Sign(o.cfg.statement(orderTag, o.slot, digest))
		o.slot.Say(note{orderer: self, digest: digest, signature: signature}.bytes())
	}
}

func (o *ordering) echo(from int, n note) error {
	own := from == o.cfg.Group.Self
	fresh, err := o.orders[n.orderer-1].hear(from, n.digest, func() bool {
		return own || o.cfg.Keys.Verify(n.orderer, o.cfg.statement(orderTag, o.slot, n.digest), n.signature)
	})
	if fresh && !own {
		o.slot.Say(n.bytes())
	}
	return err
}

// ordered counts a convicted orderer for every payload. That is safe, as a liar
// could have signed any. And it keeps bc-Relay: another member may have delivered
// on an order that this one had no room for.
func (o *ordering) ordered(digest [sha256.Size]byte) bool {
	g, count := o.cfg.Group, 0
	for i := range o.orders {
		if o.orders[i].delivered(digest, g.Faults) || o.orders[i].convicted(g.Faults) {
			count++
		}
	}
	return count > (g.Members+g.Faults)/2
}

func (n note) bytes() []byte {
	w := make(codec.Writer, 0, len(n.payload)+len(n.digest)+len(n.signature)+4)
	if w.Int(n.orderer); n.orderer == 0 {
		w.Bytes(n.payload)
	} else {
		w.Fixed(n.digest[:])
		w.Bytes(n.signature)
	}
	return w
}

func parseNote(b []byte, members int) (note, error) {
	r := codec.NewReader(b)
	n := note{orderer: r.Int(members)}
	if n.orderer == 0 {
		n.payload = r.Bytes(broadcast.MaxPayload)
	} else {
		r.Fixed(n.digest[:])
		n.signature = r.Bytes(maxSignature)
	}
	return n, r.Close()
}
