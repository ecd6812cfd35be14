package index

import (
	"fmt"
	"maps"
)

// StateAt returns the State for a snapshot that the member has passed without taking it.
// The log had that many entries then, and the snapshot has that cut. before is the State
// of an own snapshot that is not later. It is for the writer.
//
// The streams stay as they were before, so a start must scan the write-ahead log from
// where it ended then.
func (s *Set) StateAt(entries uint64, cut map[int]uint64, before State) (State, error) {
	runs, err := s.Runs.slotOf(entries)
	if err != nil {
		return State{}, err
	}
	state := State{Entries: entries, Runs: runs, Streams: map[int]StreamState{}, Levels: s.Hashes.Capture()}
	for height, l := range state.Levels {
		state.Levels[height].End = entries >> height
		if l.First >= min(l.End, entries>>height) {
			state.Levels[height] = Level{}
		}
	}
	// Streams are numbered as they begin. So each up to the cut's last was listed by
	// this cut or by an earlier one, and is finished once a later cut leaves it out.
	last := 0
	for number := range cut {
		last = max(last, number)
	}
	maps.Copy(state.Streams, before.Streams)
	for _, number := range s.Streams.Numbers() {
		if number <= last {
			stream := state.Streams[number]
			stream.WasCut = true
			state.Streams[number] = stream
		}
	}
	return state, nil
}

// slotOf returns the slot of the run that begins with an entry, or that will.
func (rs *Runs) slotOf(entry uint64) (uint64, error) {
	low, high := rs.Slots()
	if entry == rs.Size() {
		return high, nil
	}
	for low < high {
		middle := low + (high-low)/2
		r, err := rs.Read(middle)
		switch {
		case err != nil:
			return 0, err
		case r.First == entry:
			return middle, nil
		case r.First < entry:
			low = middle + 1
		default:
			high = middle
		}
	}
	return 0, fmt.Errorf("no batch of this log begins at index %d", entry)
}
