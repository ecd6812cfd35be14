package index

import (
	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// MaxUncovered bounds the frames past a cut that are looked up, per stream. Only a
// replay runs further ahead of a cut, and its snapshots then free no segments.
const MaxUncovered = 1 << 16

// StreamState is a stream at a snapshot.
type StreamState struct {
	// Covered is the last position that the snapshot makes unnecessary.
	Covered, Last uint64
	// WasCut is set if this snapshot's cut, or an earlier one, listed the stream.
	WasCut bool
	Drafts []Draft
}

// Needed says which segments hold the frames and drafts that a cut does not cover.
type Needed struct {
	Segments map[uint64]bool
	// Unknown is set if some of those frames were not looked up, or their slots are
	// damaged. They may be in any segment.
	Unknown bool
}

// Capture returns the streams for the State of a snapshot with the given cut. The
// cut runs ahead of the streams only if the snapshot was transferred from a peer.
// It is for the writer.
func (ss *Streams) Capture(cut map[int]uint64, transferred bool) (map[int]StreamState, Needed, error) {
	for number := range cut {
		ss.ensure(number)
	}
	states, needed := map[int]StreamState{}, Needed{Segments: map[uint64]bool{}}
	for _, number := range ss.Numbers() {
		st, wasCut := ss.Get(number), ss.ensure(number).wasCut
		covered, inCut := cut[number]
		// A stream that the cut does not list is either finished or newer than the
		// cut. It is finished if an earlier cut listed it. A member that needs a
		// transfer may have missed every such cut; but it is also too far behind to
		// hold much of a new stream, so a long one must be finished.
		if !inCut && (wasCut || transferred && st.Last-st.Pruned > MaxUncovered) {
			covered = st.Last
		}
		state := StreamState{Covered: max(covered, st.Pruned), Last: max(covered, st.Last), WasCut: wasCut || inCut}
		state.Drafts = draftsAfter(st.Drafts, state.Last)
		states[number] = state
		if err := needed.add(st, state); err != nil {
			return nil, Needed{}, err
		}
	}
	for number, state := range states {
		ss.ensure(number).wasCut = state.WasCut
	}
	return states, needed, nil
}

func (n *Needed) add(st Stream, state StreamState) error {
	for _, d := range state.Drafts {
		n.Segments[d.At.Segment()] = true
	}
	if state.Last-state.Covered > MaxUncovered {
		n.Unknown = true
	}
	for position := state.Covered + 1; position <= state.Last && !n.Unknown; position++ {
		l, err := st.Locate(position)
		if diskerr.AsDamage(err) != nil {
			n.Unknown = true
		} else if err != nil {
			return err
		}
		n.Segments[l.Record.Segment()], n.Segments[l.Draft.Segment()] = true, true
	}
	delete(n.Segments, 0) // of holes, and of frames that had no draft
	return nil
}
