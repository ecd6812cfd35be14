package oarcast

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/family/slots"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

const messageTag = "pawl arcast message v1\x00"

// Delivery is a message that its sender signed.
type Delivery struct {
	Sender  int
	Message []byte
}

// ARcast is one member of an authenticated reliable broadcast, in which messages
// have no order. A correct sender's messages reach all correct members, and nobody
// can forge them. What one member delivers, even one that then crashes, every
// correct member delivers. The exception keeps memory bounded: of a sender that
// signs three messages under one number, a member may only learn that it lies.
type ARcast struct {
	cfg       Signed
	streams   *slots.Streams
	outputs   []Delivery
	convicted members
}

// NewARcast returns one of at least 2t+1 members.
func NewARcast(cfg Signed) (*ARcast, error) {
	if err := cfg.check("ARcast", 2); err != nil {
		return nil, err
	}
	a := &ARcast{cfg: cfg}
	a.streams = slots.New(cfg.Group, func(slot *slots.Slot) slots.Rule { return &relaying{ARcast: a, slot: slot} })
	a.streams.Linger = true
	return a, nil
}

// Submit broadcasts a message. It returns ErrBusy while broadcast.Window own
// messages are on their way.
func (a *ARcast) Submit(message []byte) error {
	if len(message) > broadcast.MaxPayload {
		return fmt.Errorf("a message of %d bytes: the limit is %d", len(message), broadcast.MaxPayload)
	}
	if !a.streams.Ready() {
		return ErrBusy
	}
	a.streams.Send(message)
	return nil
}

// Receive implements machine.Machine.
func (a *ARcast) Receive(from int, message []byte) error { return a.streams.Receive(from, message) }

// Step implements machine.Machine.
func (a *ARcast) Step(now time.Time) (machine.Effects[Delivery], error) {
	// The messages have gone out through outputs, so this only moves the windows.
	for sender := 1; sender <= a.cfg.Group.Members; sender++ {
		for _, ok := a.streams.Next(sender); ok; {
			_, ok = a.streams.Next(sender)
		}
	}
	e, err := a.streams.Step(now)
	outputs := a.outputs
	a.outputs = nil
	return machine.Effects[Delivery]{Sends: e.Sends, Outputs: outputs}, err
}

// Convicted reports whether a member has signed two messages under one number.
func (a *ARcast) Convicted(member int) bool {
	return a.cfg.Group.Has(member) && a.convicted.has(member)
}

// relaying is ARcast for one slot. A note is a signature and the message.
type relaying struct {
	*ARcast
	slot   *slots.Slot
	echoes echoes
}

func (r *relaying) Propose(message []byte) {
	var w codec.Writer
	w.Bytes(r.cfg.Keys.Sign(r.cfg.statement(messageTag, r.slot, sha256.Sum256(message))))
	w.Bytes(message)
	r.slot.Say(w)
}

func (r *relaying) Hear(from int, note []byte) error {
	fields := codec.NewReader(note)
	signature, message := fields.Bytes(maxSignature), fields.Bytes(broadcast.MaxPayload)
	if err := fields.Close(); err != nil {
		return err
	}
	digest, faults, own := sha256.Sum256(message), r.cfg.Group.Faults, from == r.cfg.Group.Self
	before := r.echoes.delivered(digest, faults)
	fresh, err := r.echoes.hear(from, digest, func() bool {
		return own || r.cfg.Keys.Verify(r.slot.Sender, r.cfg.statement(messageTag, r.slot, digest), signature)
	})
	if fresh && !own {
		r.slot.Say(slices.Clone(note))
	}
	if !before && r.echoes.delivered(digest, faults) {
		r.outputs = append(r.outputs, Delivery{Sender: r.slot.Sender, Message: slices.Clone(message)})
		r.slot.Deliver(nil)
	}
	if r.echoes.convicted(faults) {
		r.convicted.add(r.slot.Sender)
		r.slot.Deliver(nil)
	}
	return err
}
