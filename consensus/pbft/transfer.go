package pbft

import (
	"crypto/sha256"
	"errors"
	"slices"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

// transfer fetches a stable state from one replica at a time. Every chunk is
// checked against a quorum's digest, so a liar can only waste its turn.
type transfer struct {
	source int
	// listed is set once the source has sent its manifest.
	listed bool
	// idle counts ticks since the source was last of use.
	idle int
	// state has nil for the chunks that are missing.
	state state
}

func (r *Replica) fetchIfBehind() {
	if r.transfer == nil && r.executed < r.stable.Sequence {
		r.transfer = &transfer{source: r.cfg.Self}
		r.askNextSource()
	}
}

func (r *Replica) askNextSource() {
	t := r.transfer
	t.source = t.source%r.cfg.Replicas + 1
	if t.source == r.cfg.Self {
		t.source = t.source%r.cfg.Replicas + 1
	}
	t.listed, t.idle = false, 0
	r.send(t.source, wire.Fetch{})
}

func (r *Replica) onFetch(from int, m wire.Fetch) {
	p := &r.peers[from-1]
	if m.Sequence == 0 {
		p.serving = r.states[r.stable.Sequence]
		if p.serving != nil {
			r.send(from, wire.Manifest{Stable: r.stable, Chunks: p.serving.hashes})
		}
	} else if p.serving != nil && p.serving.point.Sequence == m.Sequence && m.Index < len(p.serving.chunks) {
		r.send(from, wire.Chunk{Data: p.serving.chunks[m.Index]})
	}
}

func (r *Replica) onManifest(from int, m wire.Manifest) error {
	t := r.transfer
	if t == nil || from != t.source || t.listed || m.Stable.Sequence < r.stable.Sequence {
		return nil
	}
	if err := r.checkStable(m.Stable); err != nil {
		return err
	}
	if wire.StateDigest(m.Chunks) != m.Stable.Digest {
		return errors.New("a manifest that does not match its checkpoint")
	}
	r.collect(m.Stable)
	next := state{point: m.Stable.Point, hashes: m.Chunks, chunks: make([][]byte, len(m.Chunks))}
	for i := range min(len(next.hashes), len(t.state.hashes)) {
		if next.hashes[i] == t.state.hashes[i] {
			next.chunks[i] = t.state.chunks[i]
		}
	}
	t.state, t.listed = next, true
	r.fetchNextChunk()
	return nil
}

func (t *transfer) missing() int {
	return slices.IndexFunc(t.state.chunks, func(chunk []byte) bool { return chunk == nil })
}

// onChunk blames nobody for a wrong chunk, which may be a late answer.
func (r *Replica) onChunk(from int, m wire.Chunk) {
	t := r.transfer
	if t == nil || from != t.source || !t.listed {
		return
	}
	if i := t.missing(); sha256.Sum256(m.Data) == t.state.hashes[i] {
		t.state.chunks[i] = m.Data
		r.fetchNextChunk()
	}
}

func (r *Replica) fetchNextChunk() {
	t := r.transfer
	if i := t.missing(); i >= 0 {
		t.idle = 0
		r.send(t.source, wire.Fetch{Sequence: t.state.point.Sequence, Index: i})
		return
	}
	r.transfer = nil
	if err := r.service.restore(&t.state); err != nil {
		r.err = err
		return
	}
	r.executed = t.state.point.Sequence
	if r.executed == r.stable.Sequence {
		r.states[r.executed] = &t.state
	}
	for _, w := range slices.Clone(r.waiting) {
		r.settle(w.request.Client)
	}
	r.fetchIfBehind()
}
