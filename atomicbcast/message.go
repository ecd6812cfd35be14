package atomicbcast

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Vote is a consensus message about the log: a proposal or a vote in one
// instance. Instances start at 1.
type Vote struct {
	Instance uint64
	consensus.Message
}

// voteID must grow strictly along a stream.
type voteID struct {
	instance uint64
	step     consensus.Step
}

func (v Vote) id() voteID { return voteID{v.Instance, v.Step} }

func (a voteID) compare(b voteID) int {
	return cmp.Or(cmp.Compare(a.instance, b.instance), a.step.Compare(b.step))
}

func (a voteID) String() string {
	return fmt.Sprintf("instance %d, round %d, phase %d", a.instance, a.step.Round, a.step.Phase)
}

// Protocol is the consensus algorithm of a named agreement.
type Protocol uint8

// The algorithms that an agreement can use.
const (
	MR Protocol = iota + 1
	BO
)

// Topic identifies a named agreement. Each protocol has names of its own.
type Topic struct {
	Protocol Protocol
	Name     string
}

func (t Topic) compare(u Topic) int {
	return cmp.Or(cmp.Compare(t.Protocol, u.Protocol), cmp.Compare(t.Name, u.Name))
}

// Motion is a consensus message of a named agreement.
type Motion struct {
	// Epoch is the sender's Config.Epoch. A motion counts in no other.
	Epoch uint64
	Topic Topic
	consensus.Message
}

func writeStep(w *codec.Writer, s consensus.Step) {
	w.Uint(s.Round)
	w.Int(int(s.Phase))
}

func readStep(r *codec.Reader) consensus.Step {
	return consensus.Step{Round: r.Uint(), Phase: consensus.Phase(r.Int(int(consensus.Phase2)))}
}

func writeMessage(w *codec.Writer, m consensus.Message) {
	writeStep(w, m.Step)
	w.Bool(m.Bottom)
	w.String(m.Value)
}

func readMessage(r *codec.Reader) consensus.Message {
	m := consensus.Message{Step: readStep(r), Bottom: r.Bool(), Value: r.String(limit.ValueSize)}
	if !m.WellFormed() {
		r.Fail(errors.New("a consensus message that no round could hold"))
	}
	return m
}

func writeTopic(w *codec.Writer, t Topic) {
	w.Int(int(t.Protocol))
	w.String(t.Name)
}

func readTopic(r *codec.Reader) Topic {
	t := Topic{Protocol: Protocol(r.Int(int(BO))), Name: r.String(limit.NameSize)}
	if t.Protocol == 0 || t.Name == "" {
		r.Fail(errors.New("an agreement without a protocol or a name"))
	}
	return t
}
