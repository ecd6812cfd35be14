package atomicbcast

import "slices"

// Agreement is a named agreement with its decision.
type Agreement struct {
	Topic
	Decision string
}

// Agreements returns the first of those for which Agreed has a decision and that come after
// a topic, sorted by protocol and then by name. The zero topic comes before all others.
// It returns up to most, which must be positive, and holds no more than twice as many.
func (m *Machine) Agreements(after Topic, most int) (decided []Agreement) {
	keepFirst := func() {
		slices.SortFunc(decided, func(a, b Agreement) int { return a.compare(b.Topic) })
		decided = decided[:min(len(decided), most)]
	}
	// Once enough come before some topic, no later one can be among the first.
	bounded := false
	for t, a := range m.agreements.all {
		tooLate := bounded && t.compare(decided[most-1].Topic) > 0
		if tooLate || t.compare(after) <= 0 || !a.settled() {
			continue
		}
		decided = append(decided, Agreement{Topic: t, Decision: a.decision})
		if len(decided)/2 >= most {
			keepFirst()
			bounded = true
		}
	}
	keepFirst()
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
