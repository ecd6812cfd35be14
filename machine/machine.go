// Package machine is the shape that PBFT, the translations and protocols of your
// own share: bytes and time go in, and effects come out as data.
//
// Package driver runs a Machine over libp2p. The simulator runs the same code
// under a seed.
package machine

import (
	"time"

	"github.com/pawl-bft/pawl/wormhole"
)

// MaxMessage bounds one message. It fits a frame of the transport.
const MaxMessage = 8 << 20

// Machine is one party of a protocol whose outputs have type O. Parties are
// numbered from 1. It has no goroutine, clock, socket or file, and is called from
// one goroutine at a time. Local input is a method of the concrete type.
type Machine[O any] interface {
	// Receive takes a message from the party that truly sent it. The machine may
	// keep the bytes, and must not change them. An error says that the sender lied,
	// and the machine goes on.
	Receive(from int, message []byte) error
	// Step returns what to do now. It is called at the start, after each run of
	// other calls, and at Effects.Wake. An error is final.
	Step(now time.Time) (Effects[O], error)
}

// Effects is what one step asks for. The caller keeps all of it.
type Effects[O any] struct {
	Sends   []Send
	Outputs []O
	// Wake is when to step even if nothing happens. Zero means never.
	Wake time.Time
	// Draft, if set, is to be stored and certified. Only a Drafter sets it, and not
	// again until it has been told the outcome.
	Draft *Draft
}

// Send is a message for one party, which may be the sender itself. The bytes may
// be shared, and never change.
type Send struct {
	To      int
	Message []byte
}

// Draft is what a machine on package rbcast wants its wormhole to certify.
type Draft struct {
	// Record is made durable before the wormhole sees Digest.
	Record []byte
	After  wormhole.Mark
	Digest wormhole.Digest
}

// Drafter is a Machine that uses a wormhole.
type Drafter interface {
	// Certified takes the certificate for the latest draft. The caller retries
	// failures that may pass, and stops the machine on the others.
	Certified(cert wormhole.Certificate)
}
