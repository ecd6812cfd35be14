package restart

import "maps"

// Fork returns a copy of the machine that has also heard what another has. It spares
// the search from parsing each of the liar's reports again in every state.
func (m *Machine) Fork(heard *Machine) *Machine {
	fork := *m
	fork.peers = maps.Clone(m.peers)
	maps.Copy(fork.peers, heard.peers)
	return &fork
}

// SameAs reports whether two forks have come to the same proposal and records.
func (m *Machine) SameAs(other *Machine) bool {
	return m.stored == other.stored && sameRestart(m.offered.restart, other.offered.restart)
}
