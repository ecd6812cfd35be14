package driver

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/wormhole"
)

const (
	maxUnread = 1024
	// maxRun bounds the messages between two steps, so that a flood starves no timer.
	maxRun      = 64
	retrySignIn = 100 * time.Millisecond
)

type arrival struct {
	from    int
	message []byte
}

// loop is the only goroutine that touches the machine.
func (d *Driver[O]) loop() error {
	var unread []O
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		e, err := d.machine.Step(time.Now())
		if err != nil {
			return fmt.Errorf("the machine failed: %w", err)
		}
		unread = append(unread, e.Outputs...)
		looped, err := d.carryOut(e)
		if err != nil {
			return err
		}
		if looped {
			timer.Reset(0)
		} else if e.Wake.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(e.Wake))
		}
		if unread = d.await(timer.C, unread); d.ctx.Err() != nil {
			return context.Cause(d.ctx)
		}
	}
}

// await hands out outputs until there is a reason to step, and returns the rest.
func (d *Driver[O]) await(wake <-chan time.Time, unread []O) []O {
	for {
		var next O
		outputs, inbox, due := d.outputs, d.inbox, wake
		if len(unread) == 0 {
			outputs = nil
		} else if next = unread[0]; len(unread) >= maxUnread {
			inbox, due = nil, nil
		}
		select {
		case outputs <- next:
			clear(unread[:1])
			unread = unread[1:]
			continue
		case a := <-inbox:
			d.receiveRun(a)
		case call := <-d.calls:
			call()
		case cert := <-d.certificates:
			d.machine.(machine.Drafter).Certified(cert)
		case <-due:
		case <-d.ctx.Done():
		}
		return unread
	}
}

func (d *Driver[O]) receiveRun(a arrival) {
	d.receive(a)
	for range maxRun - 1 {
		select {
		case a = <-d.inbox:
			d.receive(a)
		default:
			return
		}
	}
}

func (d *Driver[O]) receive(a arrival) {
	err := d.machine.Receive(a.from, a.message)
	// Only the first is logged, or a liar could fill the disk.
	if err != nil && (a.from == d.self || d.peers[a.from].refused.Add(1) == 1) {
		d.options.Logger.Warn("message refused", "party", a.from, "error", err)
	}
}

// carryOut reports whether the machine sent itself anything.
func (d *Driver[O]) carryOut(e machine.Effects[O]) (looped bool, err error) {
	for _, s := range e.Sends {
		switch p := d.peers[s.To]; {
		case len(s.Message) > machine.MaxMessage:
			return false, fmt.Errorf("the machine sent %d bytes in one message: keep to %d", len(s.Message), machine.MaxMessage)
		case s.To == d.self:
			looped = true
			d.receive(arrival{from: d.self, message: s.Message})
		case p == nil:
			return false, fmt.Errorf("the machine sent to party %d, which is unknown: list it in Parties", s.To)
		default:
			p.send(s.Message)
		}
	}
	if e.Draft != nil {
		if _, ok := d.machine.(machine.Drafter); !ok || d.options.Wormhole == nil {
			return false, errors.New("the machine has a draft to certify: set Wormhole, and implement machine.Drafter")
		}
		d.running.Go(func() {
			if err := d.certify(e.Draft); err != nil {
				d.stop(err)
			}
		})
	}
	return looped, nil
}

func (d *Driver[O]) certify(draft *machine.Draft) error {
	if store := d.options.Store; store != nil {
		if err := store(draft.Record); err != nil {
			return fmt.Errorf("store a draft: %w", err)
		}
	}
	for warned := false; ; warned = true {
		cert, err := d.options.Wormhole.Sign(d.ctx, draft.After, draft.Digest)
		certificates, retry := d.certificates, (<-chan time.Time)(nil)
		if wormhole.Final(err) {
			return fmt.Errorf("certify a draft: %w", err)
		} else if err != nil {
			if certificates, retry = nil, time.After(retrySignIn); !warned && d.ctx.Err() == nil {
				d.options.Logger.Warn("the wormhole failed, and is asked again", "error", err)
			}
		}
		select {
		case certificates <- cert:
			return nil
		case <-d.ctx.Done():
			return nil
		case <-retry:
		}
	}
}
