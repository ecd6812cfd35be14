package vfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// Kill is the death of the process: open files and the lock are gone. What was
// not synced stays readable, and stays at risk from a later Crash.
func (m *Mem) Kill() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.life++
	m.locked = false
}

// Crash is a power cut. Besides what Kill does, it keeps, loses or tears each
// unsynced write, and keeps or loses each unsynced change of name, as r decides.
// With a nil r, everything unsynced is lost.
func (m *Mem) Crash(r *rand.Rand) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.life++
	m.locked = false

	// Mild crashes leave long intact tails and harsh ones leave holes. Both
	// find faults that the other misses.
	survival := 0.0
	if r != nil {
		survival = [...]float64{0, 0.5, 0.9, 1}[r.IntN(4)]
	}
	survives := func() bool { return survival > 0 && r.Float64() < survival }

	for _, c := range m.pending {
		if survives() {
			c.apply(m.durable)
		}
	}
	m.pending = nil
	m.names = maps.Clone(m.durable)
	for _, name := range slices.Sorted(maps.Keys(m.names)) {
		n := m.names[name]
		for _, e := range n.pending {
			if survives() {
				n.durable = e.apply(n.durable)
			} else if survives() && e.data != nil {
				n.durable = e.tear(n.durable, r)
			}
		}
		n.pending = nil
		n.data = append(n.data[:0], n.durable...)
	}
}

// tear applies a random part of a write. Where the write made the file longer,
// the rest may turn out to hold junk.
func (e edit) tear(b []byte, r *rand.Rand) []byte {
	if r.IntN(2) == 0 {
		for len(b) < e.offset {
			b = append(b, 0)
		}
		for junk := byte(r.Uint32()); len(b) < e.offset+len(e.data); junk += 31 {
			b = append(b, junk)
		}
	}
	from, to := 0, 1+r.IntN(len(e.data))
	if r.IntN(2) == 0 {
		from = r.IntN(to)
	}
	return edit{e.offset + from, e.data[from:to]}.apply(b)
}

// Clone returns an independent copy, unlocked and without a hook, in which the
// same things are unsynced.
func (m *Mem) Clone() *Mem {
	m.mu.Lock()
	defer m.mu.Unlock()
	copies := map[*inode]*inode{}
	copyOf := func(n *inode) *inode {
		if copies[n] == nil {
			copies[n] = &inode{slices.Clone(n.data), slices.Clone(n.durable), slices.Clone(n.pending)}
		}
		return copies[n]
	}
	c := NewMem()
	for name, n := range m.names {
		c.names[name] = copyOf(n)
	}
	for name, n := range m.durable {
		c.durable[name] = copyOf(n)
	}
	for _, p := range m.pending {
		c.pending = append(c.pending, nameChange{p.from, p.to, copyOf(p.file)})
	}
	return c
}
