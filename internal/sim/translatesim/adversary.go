package translatesim

import (
	"encoding/binary"
	"slices"

	"github.com/pawl-bft/pawl/internal/family/slots"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

const (
	// silent members never speak, and those that crash stop in mid-step.
	silent = "silent"
	crash  = "crash"
	// selective members speak to only some of the others.
	selective = "selective"
	// Members that equivocate run two or three copies of themselves with one key or
	// wormhole, give each other inputs, and show each to other members.
	equivocate = "equivocate"
	// Members that garble damage, repeat and misplace messages.
	garble = "garble"
	// Members that forge broadcast faithfully, but steps that their code never took.
	forge = "forge"
)

func adversaries(more ...string) []string {
	return append([]string{sim.Honest, silent, crash, selective, equivocate, garble}, more...)
}

// misbehave returns what a faulty member sends in place of a message.
func (h *host) misbehave(to int, message []byte) [][]byte {
	switch h.Adversary {
	case crash:
		if h.fuse--; h.fuse < 0 {
			h.party.Crash()
			return nil
		}
	case selective:
		if slices.Contains(h.shunned, to) {
			return nil
		}
	case equivocate:
		if h.correct(to) && h.side[to-1] != h.face && !h.Chance(h.leak) {
			return nil
		}
		if h.substrate.delays != 0 && h.Chance(0.5) {
			return [][]byte{h.rewrite(message, h.overvote)}
		}
	case garble:
		damaged := slices.Clone(message)
		damaged[h.Rand.IntN(len(damaged))] ^= 1 << h.Rand.IntN(8)
		return sim.Pick(h.World,
			[][]byte{message}, [][]byte{message, message}, [][]byte{damaged, message}, [][]byte{h.heard, message},
			[][]byte{message[:h.Rand.IntN(len(message))]}, [][]byte{h.rewrite(message, h.misplace), message})
	}
	return [][]byte{message}
}

// rewrite changes each item of a message, unless it is in another format.
func (h *host) rewrite(message []byte, change func(*slots.Item)) []byte {
	items, err := slots.Decode(message)
	if err != nil {
		return message
	}
	for i := range items {
		change(&items[i])
	}
	message, _ = slots.Encode(items)
	return message
}

// overvote casts a vote of Coan's broadcasts at levels that it has not earned.
func (h *host) overvote(item *slots.Item) {
	if len(item.Note) >= 2 {
		levels := binary.BigEndian.Uint16(item.Note) | sim.Pick(h.World, 0xfffe, uint16(h.Rand.Uint32()))
		item.Note = append(binary.BigEndian.AppendUint16(nil, levels), item.Note[2:]...)
	}
}

func (h *host) misplace(item *slots.Item) {
	if h.Chance(0.5) {
		item.Sender = 1 + h.Rand.IntN(h.Nodes)
	} else {
		item.Number += sim.Pick[uint64](h.World, 1, broadcast.Window, 1<<40)
	}
}

// forger is a broadcast whose own payloads are changed on their way in.
type forger struct {
	broadcast.Broadcast
	change func(payload []byte) []byte
}

func (f forger) Send(payload []byte) { f.Broadcast.Send(f.change(payload)) }

// open returns the member's broadcast. If it forges, change gets at its payloads.
func (h *host) open(change func(payload []byte) []byte) (broadcast.Broadcast, error) {
	b, err := h.substrate.open(h)
	if err == nil && h.plays(forge) {
		b = forger{Broadcast: b, change: change}
	}
	return b, err
}
