package logsim

import (
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

type frame = rbcast.Frame[*atomicbcast.Payload]

type frameID struct {
	stream   int
	position uint64
}

// frameFacts describes a frame, and its stream up to there.
type frameFacts struct {
	sum [32]byte
	// vote is the stream's latest.
	vote atomicbcast.Vote
	// junk counts the names that it has opened in this epoch and nobody joins.
	junk  int
	epoch uint64
}

// read checks that all members read the same frame at each place, and that none
// reads on in a stream that has left its windows. After a reset the frame may have
// been read in the epoch before, where this one's names did not count.
func (o *oracle) read(h *host, f frame, reset bool) {
	facts, known := o.streams[frameID{f.Sender, f.Position}]
	if known && facts.sum != f.Payload.Sum() {
		o.Fail("RB3", "member %d read another frame %d.%d than others", h.number, f.Sender, f.Position)
	}
	before := o.streams[frameID{f.Sender, f.Position - 1}]
	if !known {
		o.record(f, before)
		o.charge(f)
	}
	if before.junk <= limit.OpenAgreements && before.vote.Instance <= limit.WindowInstances && before.vote.Round <= 2 {
		return
	}
	switch s := h.replica.Status(); {
	case before.junk > limit.OpenAgreements && before.epoch == s.Epoch && !reset:
		o.Fail("bounded memory", "member %d reads on in stream %d, which has %d names open", h.number, f.Sender, before.junk)
	case before.vote.Instance > s.Decided+1+limit.WindowInstances, before.vote.Instance > s.Decided+1 && before.vote.Round > 2:
		o.Fail("bounded memory", "member %d has decided instance %d, and reads on in stream %d, which is in instance %d, round %d",
			h.number, s.Decided, f.Sender, before.vote.Instance, before.vote.Round)
	}
}

func (o *oracle) record(f frame, facts frameFacts) {
	facts.sum = f.Payload.Sum()
	for _, v := range f.Payload.Votes() {
		facts.vote = v
		if v.Phase != consensus.Phase1 {
			continue
		}
		o.proposals[v.Instance] = append(o.proposals[v.Instance], v.Value)
		if v.Round > 1 {
			o.Count("proposal in a later round")
		}
	}
	for _, m := range f.Payload.Motions() {
		if m.Epoch != facts.epoch {
			facts.epoch, facts.junk = m.Epoch, 0
		}
		if strings.HasPrefix(m.Topic.Name, junkName) {
			facts.junk++
			if facts.junk == limit.OpenAgreements+1 {
				o.Count("window: names")
			}
		}
	}
	o.streams[frameID{f.Sender, f.Position}] = facts
}

// endorsed checks that the member holds every frame of a cut that it has decided.
func (o *oracle) endorsed(h *host, d *atomicbcast.Decision) {
	for i, stream := range h.replica.Streams() {
		if o.streams[frameID{stream, d.Cut[i]}].vote.Instance > d.Instance {
			o.Count("void vote")
		}
		if held := h.replica.Store().LastPosition(stream); held < d.Cut[i] {
			o.Fail("EC1", "member %d decided cut %v, and holds %d frames of stream %d", h.number, d.Cut, held, stream)
		}
	}
}

// proposed reports whether some frame proposes the cut. One that was only read
// during recovery is not in the oracle's record, but is in the member's store.
func (o *oracle) proposed(h *host, d *atomicbcast.Decision) bool {
	if slices.Contains(o.proposals[d.Instance], d.Cut.Value()) {
		return true
	}
	held := h.replica.Store()
	for stream := 1; stream <= slices.Max(h.replica.Streams()); stream++ {
		for position := held.LastPosition(stream); position > 0; position-- {
			f, err := held.Frame(stream, position)
			if err != nil {
				break
			}
			for _, v := range atomicbcast.ParsePayload(f.Payload).Votes() {
				if v.Instance == d.Instance && v.Phase == consensus.Phase1 && v.Value == d.Cut.Value() {
					return true
				}
			}
		}
	}
	return false
}
