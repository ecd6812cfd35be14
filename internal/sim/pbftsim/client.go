package pbftsim

import (
	"fmt"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/pawl-bft/pawl/consensus/pbft"
	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/sim"
)

// history is what the correct clients saw.
type history struct {
	operations []porcupine.Operation
	unfinished int
	// clock orders calls and returns that fall on one virtual instant.
	clock int64
}

// register is the specification, written apart from the store. Its state is each
// key's value, and "" for none.
var register = porcupine.Model{
	Init: func() any { return [2]string{} },
	Step: func(before, input, output any) (bool, any) {
		state, c, got := before.([2]string), input.(kv.Command), output.(kv.Result)
		value, want := &state[c.Key[0]-'a'], kv.Result{}
		switch {
		case c.Operation == kv.Put:
			*value = string(c.Value)
		case *value == "":
			want.Outcome = kv.NotFound
		case c.Operation == kv.Get:
			want.Value = []byte(*value)
		case c.Operation == kv.Delete:
			*value = ""
		case *value != string(c.Old):
			want.Outcome = kv.Mismatch
		default:
			*value = string(c.Value)
		}
		return got.Outcome == want.Outcome && string(got.Value) == string(want.Value), state
	},
}

func (h *history) check(w *sim.World) {
	if !porcupine.CheckOperations(register, h.operations) {
		w.Fail("linearizability", "no order of the %d operations explains their results", len(h.operations))
	}
}

func (r *run) addClient(number, operations int) {
	client, err := pbft.NewClient(r.config(number))
	if err != nil {
		r.Fail("setup", "%v", err)
	}
	h, party := &r.history, r.group.Add(number, client)
	h.unfinished += operations
	var current porcupine.Operation
	var seen []byte
	pause := r.Storm() / time.Duration(operations)
	invoke := func() {
		c := kv.Command{Operation: sim.Pick(r.World, kv.Put, kv.Put, kv.Get, kv.Get, kv.CompareAndSwap, kv.Delete), Key: sim.Pick(r.World, "a", "a", "b")}
		if h.clock++; c.Operation == kv.Put || c.Operation == kv.CompareAndSwap {
			c.Value = fmt.Append(nil, "v", h.clock)
		}
		if c.Operation == kv.CompareAndSwap {
			c.Old = seen
		}
		current = porcupine.Operation{Input: c, Call: h.clock}
		party.Do(func() {
			if err := client.Invoke(c.Bytes()); err != nil {
				r.Fail("progress", "client %d: %v", number, err)
			}
		})
	}
	party.Output = func(result pbft.Result) {
		parsed, err := kv.ParseResult(result.Value)
		if err != nil {
			r.Fail("linearizability", "client %d accepted %q: %v", number, result.Value, err)
		}
		if len(parsed.Value) > 0 {
			seen = parsed.Value
		}
		h.clock++
		current.Output, current.Return = parsed, h.clock
		h.operations, h.unfinished = append(h.operations, current), h.unfinished-1
		if operations--; operations > 0 {
			r.After(sim.Pick(r.World, 0, r.Between(0, pause)), invoke)
		}
	}
	r.After(0, invoke)
}

// addLyingClient tells replicas different things under one timestamp, and leaves
// some out. It keeps to a key of its own, which the history does not cover.
func (r *run) addLyingClient(number int) {
	for timestamp := range uint64(3) {
		r.After(r.Between(0, r.Storm()), func() {
			for _, to := range r.Choose(1 + r.Rand.IntN(r.Nodes)) {
				put := kv.Command{Operation: kv.Put, Key: "liar", Value: []byte{byte(to)}}
				m := wire.Request{Client: number, Timestamp: timestamp, Operation: put.Bytes()}
				m.Signature = keys(number).sign(m)
				r.group.Send(number, to, wire.Encode(m))
			}
		})
	}
}
