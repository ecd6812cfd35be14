package atomicbcast

import (
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const snapshotVersion = 1

// Snapshot returns the state at the last decided cut. It leaves out all that was
// read beyond the cut, so every correct member returns the same bytes.
func (m *Machine) Snapshot() []byte {
	var w codec.Writer
	w.Uint(snapshotVersion)
	w.Uint(m.instance)
	w.Int(len(m.streams))
	for _, s := range m.streams {
		w.Int(s.sender)
		w.Uint(s.cut.Position)
		w.Uint(s.cut.Mark.ID)
		w.Fixed(s.cut.Mark.Journal[:])
		w.Uint(s.cut.said.instance)
		writeStep(&w, s.cut.said.step)
		w.Bool(s.cut.convicted)
	}
	m.sessions.write(&w)
	m.agreements.write(&w)
	return w
}

// restore reads a snapshot, perhaps one of an earlier epoch. Streams that have
// left the group are forgotten, and new ones start at their origin.
func (m *Machine) restore(snapshot []byte) error {
	r := codec.NewReader(snapshot)
	r.Version(snapshotVersion)
	m.instance = r.Uint()
	if m.instance == 0 || m.instance > math.MaxInt64 {
		r.Fail(errors.New("no such instance"))
	}
	for range r.Count(limit.Members) {
		var state streamState
		sender := r.Number()
		state.Position, state.Mark.ID = r.Uint(), r.Uint()
		r.Fixed(state.Mark.Journal[:])
		state.said, state.convicted = voteID{r.Uint(), readStep(r)}, r.Bool()
		if i, ok := m.cfg.Group.Index(sender); ok {
			m.streams[i].cut = state
		}
	}
	m.sessions.restore(r)
	m.agreements.restore(r)
	return r.Close()
}

func (as *agreements) write(w *codec.Writer) {
	topics := slices.DeleteFunc(slices.SortedFunc(maps.Keys(as.all), Topic.compare), func(t Topic) bool {
		return !as.all[t].settled() && len(as.all[t].history) == 0
	})
	w.Uint(as.cfg.Epoch)
	w.Int(len(topics))
	for _, t := range topics {
		a := as.all[t]
		writeTopic(w, t)
		w.Bool(a.settled())
		if a.settled() {
			w.String(a.decision)
			w.Int(len(a.saidAtCut))
			for _, step := range a.saidAtCut {
				writeStep(w, step)
			}
			continue
		}
		w.Int(len(a.history))
		for _, s := range a.history {
			w.Int(s.slot)
			writeMessage(w, s.Message)
		}
	}
}

// restore keeps only the decisions of an earlier epoch. Its other agreements
// start afresh, which is safe because nobody has been told their outcome.
func (as *agreements) restore(r *codec.Reader) {
	sameEpoch := r.Uint() == as.cfg.Epoch
	for range r.Count(math.MaxInt) {
		t, settled := readTopic(r), r.Bool()
		if as.all[t] != nil {
			r.Fail(errors.New("an agreement is listed twice"))
			return
		}
		if settled {
			a := &agreement{topic: t, decision: r.String(limit.ValueSize), said: make([]consensus.Step, as.n)}
			for i := range r.Count(limit.Members) {
				if step := readStep(r); sameEpoch && i < as.n {
					a.said[i] = step
				}
			}
			a.saidAtCut, as.all[t] = slices.Clone(a.said), a
			continue
		}
		for range r.Count(math.MaxInt) {
			if slot, m := r.Int(limit.Members), readMessage(r); sameEpoch && slot >= 1 && slot <= as.n {
				a := as.open(t)
				as.hear(a, slot, m)
				a.cover(slot, m)
			}
		}
	}
	as.review()
}
