package vr

import (
	"math"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

type kind int

// The kinds before prepare come from outside.
const (
	request kind = iota
	tick
	prepare
	prepareOK
	commit
	complain
	doViewChange
	startView
)

const version = 1

type message struct {
	kind kind
	view int
	// number is a length of the log, or in a doViewChange the last normal view.
	number   int
	requests []string
}

// Request returns the input that asks for a request to be ordered. Give it to
// every replica. Equal requests are ordered once.
func Request(body []byte) []byte {
	return message{kind: request, requests: []string{string(body)}}.bytes()
}

// Tick returns the input that tells a replica that time has passed. Give it at a
// steady pace, at least while the replica is Waiting.
func Tick() []byte { return message{kind: tick}.bytes() }

// Valid returns a check of inputs that admits ticks, and requests whose body is
// genuine, for example signed by a client.
func Valid(genuine func(body []byte) bool) func(member int, input []byte) bool {
	return func(_ int, input []byte) bool {
		m, err := parse(input)
		return err == nil && (m.kind == tick || m.kind == request && len(m.requests) == 1 && genuine([]byte(m.requests[0])))
	}
}

func (m message) bytes() []byte {
	var w codec.Writer
	w.Uint(version)
	w.Int(int(m.kind))
	w.Int(m.view)
	w.Int(m.number)
	w.Int(len(m.requests))
	for _, r := range m.requests {
		w.String(r)
	}
	return w
}

func parse(b []byte) (message, error) {
	r := codec.NewReader(b)
	r.Version(version)
	m := message{kind: kind(r.Int(int(startView))), view: r.Number(), number: r.Number()}
	for range r.Count(math.MaxInt32) {
		m.requests = append(m.requests, r.String(len(b)))
	}
	return m, r.Close()
}
