package replica

import (
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/mending"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// This file joins package mending to the store and the links.

func (r *Replica) stepMending() {
	for _, d := range r.log.takeDamage() {
		r.out.Merge(r.mending.Damaged(d).Out)
		// What a rebuild has just failed to mend, another would not either.
		if d.Derived && !r.transfer.Stranded() && !r.cfg.Store.Rebuild {
			r.fail(fmt.Errorf("%w: %w", ErrRebuild, d))
		}
		// This may have been the only copy of an own frame, and then nobody can read
		// past it. Reading the stream again makes signing find that out.
		ordered, _ := r.core.Ordered(d.Stream)
		if d.Stream == r.own && ordered.Position < d.Position && d.Position <= (ownStream{r}).head().Position {
			r.rebuild(r.core.Snapshot())
		}
	}
	e := r.mending.Step(r.now, r.peers)
	r.out.Merge(e.Out)
	if r.disk.rehashDue && r.mending.State() == mending.Sound {
		r.fail(fmt.Errorf("%w: the hashes have waited for damaged frames", ErrRebuild))
	}
	if p := e.Pull; p != nil {
		r.send(p.Peer, pullEnvelope(&wire.Pull{Stream: uint32(p.Stream), Mend: true, First: p.First, Count: uint32(p.Count)}))
	}
}

// mend takes a peer's copy of a damaged frame.
func (r *Replica) mend(f store.Frame) {
	if !r.mending.Lacks(f.Stream, f.Position) {
		return
	}
	v, err := storedFrames{r}.open(f)
	if err == nil && r.mending.Copied(v) {
		r.mended(v)
	}
}

func (r *Replica) mended(v atomicbcast.Frame) {
	f := v.Frame()
	r.fail(r.store.Mend(stored(f)))
	if r.mending.Mended(f.Sender, f.Position) {
		r.later(job{run: r.store.Sync, then: func() { r.out.Note(step.Warning, "all known damage is mended") }})
	}
}

// storedFrames reads any stream that the cluster has had. It implements mending.Frames.
type storedFrames struct{ r *Replica }

func (s storedFrames) Check(stream int, position uint64) error {
	_, err := s.r.store.Frame(stream, position)
	return err
}

func (s storedFrames) MarkAbove(stream int, position uint64) (wormhole.Mark, bool) {
	ordered, _ := s.r.core.Ordered(stream)
	for _, head := range []rbcast.Head{ordered, s.r.core.Streams().Head(stream)} {
		if head.Position == position {
			return head.Mark, true
		}
	}
	return s.markBefore(stream, position+1)
}

func (s storedFrames) MarkBelow(stream int, position uint64) (wormhole.Mark, bool) {
	if position == 1 {
		return s.r.epochs.Stream(stream).Origin, true
	}
	f, err := s.r.store.Frame(stream, position-1)
	if s.r.log.Inspect(err) != nil {
		return wormhole.Mark{}, false
	}
	v, err := s.open(f)
	return v.Head().Mark, err == nil
}

// markBefore returns the mark that a stored frame follows.
func (s storedFrames) markBefore(stream int, position uint64) (wormhole.Mark, bool) {
	f, err := s.r.store.Frame(stream, position)
	if s.r.log.Inspect(err) != nil {
		return wormhole.Mark{}, false
	}
	cert, err := wormhole.ParseCertificate(f.Certificate)
	return cert.Before(), err == nil
}

func (s storedFrames) open(f store.Frame) (atomicbcast.Frame, error) {
	sender, err := s.r.epochs.Sender(f.Stream)
	if err != nil {
		return atomicbcast.Frame{}, err
	}
	return s.r.decoder.open(rbcast.Group{Cluster: s.r.cluster, Members: []rbcast.Member{sender}}, f)
}
