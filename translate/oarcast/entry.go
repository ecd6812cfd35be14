package oarcast

import (
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

const (
	version = 1
	// maxEntries bounds a payload's entries, and entryOverhead what each takes
	// beside its input.
	maxEntries    = 1024
	entryOverhead = 4

	// MaxInput bounds an input from outside.
	MaxInput = broadcast.MaxPayload - 2*maxEntries*entryOverhead
)

type action int

const (
	// handleInput gives the actor an input from outside.
	handleInput action = iota
	// handleNext gives it the next message that member's actor has sent it.
	handleNext
	// giveUp drops whatever it sends to member from here on.
	giveUp
)

// entry is the paper's κ-message: one step of its sender's actor.
//
// The paper's carries the message, to be matched against a bag. Here it only names
// the sender, whose oldest message is meant. So there is no message to forge, and
// a liar cannot feed its own actor out of order, which a bag would allow.
type entry struct {
	action action
	member int
	input  []byte
}

func encodeEntries(entries []entry) []byte {
	var w codec.Writer
	w.Uint(version)
	for _, e := range entries {
		if w.Int(int(e.action)); e.action == handleInput {
			w.Bytes(e.input)
		} else {
			w.Int(e.member - 1)
		}
	}
	return w
}

func parseEntries(payload []byte, members int) ([]entry, error) {
	r := codec.NewReader(payload)
	r.Version(version)
	var entries []entry
	for r.Remaining() > 0 && len(entries) < maxEntries {
		e := entry{action: action(r.Int(int(giveUp)))}
		if e.action == handleInput {
			e.input = r.Bytes(MaxInput)
		} else {
			e.member = 1 + r.Int(members-1)
		}
		entries = append(entries, e)
	}
	return entries, r.Close()
}
