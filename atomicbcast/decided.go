package atomicbcast

import "slices"

// Agreement is a named agreement with its decision.
type Agreement struct {
	Topic
	Decision string
}

// Agreements returns all for which Agreed has a decision and that come after a topic,
// sorted by protocol and then by name. The zero topic comes before all others.
func (m *Machine) Agreements(after Topic) (decided []Agreement) {
	for t, a := range m.agreements.all {
		if a.settled() && t.compare(after) > 0 {
			decided = append(decided, Agreement{Topic: t, Decision: a.decision})
		}
	}
	slices.SortFunc(decided, func(a, b Agreement) int { return a.compare(b.Topic) })
	return decided
}

// FirstSnapshot returns the snapshot from which a new group goes on with another's log.
// The group has decided no instance, the next message gets the index size, and the
// agreements, whose topics must differ, stay decided.
func FirstSnapshot(size uint64, decided []Agreement) []byte {
	m := &Machine{instance: 1}
	m.sessions.init()
	m.sessions.size = size
	m.agreements.all = map[Topic]*agreement{}
	for _, a := range decided {
		m.agreements.all[a.Topic] = &agreement{topic: a.Topic, decision: a.Decision}
	}
	return m.Snapshot()
}
