package ledger

// cachedLeaves covers about a second at full speed, in 16 MiB with the levels
// above. Batches are acknowledged sooner than that, so their proofs need no disk.
const cachedLeaves = 1 << 18

// ring holds the newest nodes of one level. It grows only as it fills.
type ring struct {
	origin, next uint64 // the first index ever pushed, and the one to come
	capacity     uint64 // a power of two
	nodes        []Hash
}

func (r *ring) push(h Hash) {
	if uint64(len(r.nodes)) < r.capacity {
		r.nodes = append(r.nodes, h)
	} else {
		r.nodes[(r.next-r.origin)&(r.capacity-1)] = h
	}
	r.next++
}

func (r *ring) get(index uint64) (Hash, bool) {
	if index >= r.next || r.next-index > uint64(len(r.nodes)) {
		return Hash{}, false
	}
	return r.nodes[(index-r.origin)&(r.capacity-1)], true
}
