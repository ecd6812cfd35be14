package consensus

import "time"

// Progress tracks how far each member has come in one instance, and how long
// the own member has been waiting where it stands.
type Progress struct {
	said    []Step
	waiting Step
	since   time.Time
}

// NewProgress returns the progress of n members that have said nothing.
func NewProgress(n int) Progress { return Progress{said: make([]Step, n)} }

// Admit records a message, and reports whether it is well-formed and comes
// after its sender's last.
func (p *Progress) Admit(member int, m Message) bool {
	if member < 1 || member > len(p.said) || !m.WellFormed() || m.Compare(p.said[member-1]) <= 0 {
		return false
	}
	p.said[member-1] = m.Step
	return true
}

// Said returns a member's latest step, or the zero step.
func (p *Progress) Said(member int) Step { return p.said[member-1] }

// WaitingSince returns when the own member began to wait for the messages of a
// step, which is now if it has not asked about that step before.
func (p *Progress) WaitingSince(step Step, now time.Time) time.Time {
	if p.waiting != step {
		p.waiting, p.since = step, now
	}
	return p.since
}
