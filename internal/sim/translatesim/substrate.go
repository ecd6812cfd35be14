package translatesim

import (
	"bytes"
	"hash/fnv"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/translate/coan"
	"github.com/pawl-bft/pawl/translate/oarcast"
)

// substrate is a broadcast to run on.
type substrate struct {
	name string
	// redundancy is the k in kt+1.
	redundancy int
	// delays bounds the message delays of a round, or is 0 if liars can add more.
	delays int
	open   func(h *host) (broadcast.Broadcast, error)
}

var (
	onWormholes = substrate{name: "wormholes", redundancy: 2, open: openWormholes}
	// onSpareWormholes is for what needs 3t+1 members whatever the broadcast.
	onSpareWormholes = substrate{name: "wormholes at 3t+1", redundancy: 3, open: openWormholes}
	onOARcast        = substrate{name: "OARcast", redundancy: 3, open: func(h *host) (broadcast.Broadcast, error) {
		return oarcast.New(h.signed())
	}}
	onThreeStep = substrate{name: "three steps", redundancy: 3, delays: 3, open: func(h *host) (broadcast.Broadcast, error) {
		return coan.ThreeStep(h.group())
	}}
	onTwoStep = substrate{name: "two steps", redundancy: 4, delays: 2, open: func(h *host) (broadcast.Broadcast, error) {
		return coan.TwoStep(h.group())
	}}
)

// pick prefers a substrate that has no member to spare at this size.
func pick(w *sim.World, options []substrate) substrate {
	var tight, possible []substrate
	for _, s := range options {
		if w.Nodes > s.redundancy {
			possible = append(possible, s)
			if (w.Nodes-1)%s.redundancy == 0 {
				tight = append(tight, s)
			}
		}
	}
	if len(tight) == 0 {
		tight = possible
	}
	return sim.Pick(w, tight...)
}

func openWormholes(h *host) (broadcast.Broadcast, error) {
	cfg := broadcast.Wormholes{Group: h.group(), Patience: 10 * sim.Latency}
	for _, w := range h.wormholes {
		cfg.Verifiers = append(cfg.Verifiers, w)
	}
	return broadcast.OverWormholes(cfg)
}

// keys stands in for signatures, which would take nine tenths of a run. No
// adversary signs with another member's number.
type keys int

func (k keys) Sign(statement []byte) []byte {
	h := fnv.New64a()
	h.Write([]byte{byte(k)})
	h.Write(statement)
	return h.Sum(nil)
}

func (keys) Verify(member int, statement, signature []byte) bool {
	return bytes.Equal(keys(member).Sign(statement), signature)
}
