package consensus

// Tally counts the valid messages of one step. Its zero value is empty.
type Tally struct {
	waiting []ballot
	valid   []ballot
}

type ballot struct {
	member int
	Message
}

// Add holds a member's message until Validate finds it valid. Each member adds
// one at most.
func (t *Tally) Add(member int, m Message) {
	t.waiting = append(t.waiting, ballot{member, m})
}

// Validate counts each waiting message that has become valid, and tells the
// detector that its sender takes part.
func (t *Tally) Validate(d *Detector, valid func(Message) bool) {
	still := t.waiting[:0]
	for _, b := range t.waiting {
		if !valid(b.Message) {
			still = append(still, b)
			continue
		}
		t.valid = append(t.valid, b)
		d.Heard(b.member)
	}
	t.waiting = still
}

// Total counts the valid messages.
func (t *Tally) Total() int { return len(t.valid) }

// For counts the valid messages that carry value.
func (t *Tally) For(value string) int {
	return t.count(func(b ballot) bool { return !b.Bottom && b.Value == value })
}

// Bottoms counts the valid messages that carry ⊥.
func (t *Tally) Bottoms() int {
	return t.count(func(b ballot) bool { return b.Bottom })
}

// Has reports whether the member's message is valid.
func (t *Tally) Has(member int) bool {
	return t.count(func(b ballot) bool { return b.member == member }) > 0
}

func (t *Tally) count(match func(ballot) bool) int {
	n := 0
	for _, b := range t.valid {
		if match(b) {
			n++
		}
	}
	return n
}
