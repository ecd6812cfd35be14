package heads

import "github.com/pawl-bft/pawl/internal/cluster/roster"

// Mode says what a poll is for, and so whom it waits for.
type Mode int

const (
	// Recent finds a size that the log has reached, for a write. It takes the first
	// f+1 answers, whatever they say, so no f members can delay it.
	Recent Mode = iota
	// Rosters learns of changes of membership. It is Recent, but makes do with one
	// answer if no more come within the grace.
	Rosters
	// Newest finds a checkpoint that covers all that was acknowledged before the
	// poll. It needs f+1 members, and never passes over an unsettled one's claim.
	Newest
	// Available is Newest if f+1 members answer, and otherwise makes do with one.
	Available
	// OneCopy bounds a read of one member's copy, which has to work even while the
	// cluster cannot order. It is Available, but its patience with claims ends.
	OneCopy
)

// Settles reports whether members are asked to answer for all that they have signed.
func (m Mode) Settles() bool { return m != Recent && m != Rosters }

// Answer is a member's head, whose signatures have been verified.
type Answer struct {
	Size uint64
	// Unsettled is the member's claim that it may have signed a later checkpoint.
	Unsettled bool
	Barrier   Barrier
}

// Barrier is what became of a request for a barrier.
type Barrier int

const (
	// NotAsked is for the answer to a plain request.
	NotAsked Barrier = iota
	// Ignored is how a member of the first release answers.
	Ignored
	// Passed means that the head covers all that was ordered before the request.
	Passed
)

// standing is the most that a member has said in a poll. It never falls, so a
// member's claim to be unsettled outlives its connection.
type standing int

const (
	silent standing = iota
	failed
	unsettled
	settled
	// ignoredBarrier and passedBarrier are settled too.
	ignoredBarrier
	passedBarrier
)

// Poll counts the members' answers to one question of where the log ends.
//
// An acknowledged entry lies under a checkpoint that f+1 members signed, of whom
// only one need be correct. The first f+1 answers may come from f liars and a correct
// member that lags, so a poll that settles hears the rest too, for a grace. The
// correct signer then shows that checkpoint or a later one, or says that it is
// unsettled. A liar can say that as well, so waiting for such a member is no way
// out, and neither is ignoring it. The way out is a barrier: of f+1 members that
// have passed one, one is correct, and its head covers every acknowledged entry.
type Poll struct {
	mode      Mode
	members   int
	vouchers  int
	standings map[int]standing
	// least is the size that the believed head must reach.
	least uint64

	graceOver, patienceOver bool
}

// NewPoll begins a poll of a roster's members.
func NewPoll(mode Mode, r *roster.Roster) *Poll {
	p := &Poll{mode: mode, members: len(r.Members), vouchers: r.Vouchers(), standings: map[int]standing{}}
	if mode == Newest {
		// The only correct signer of an earlier entry may have left with the change.
		p.least = r.From
	}
	return p
}

// Hear takes a member's answer. Its checkpoint need not be believed yet, but a poll
// that settles goes on until one as large is. A forged one cannot hold it up for
// long, as it lies at or below the last change, which the correct members reach.
func (p *Poll) Hear(member int, a Answer) {
	p.least = max(p.least, a.Size)
	switch {
	case a.Unsettled:
		p.raise(member, unsettled)
	case a.Barrier == Passed:
		p.raise(member, passedBarrier)
	case a.Barrier == Ignored:
		p.raise(member, ignoredBarrier)
	default:
		p.raise(member, settled)
	}
}

// Fail notes that a member could not be reached, refused or lied.
func (p *Poll) Fail(member int) { p.raise(member, failed) }

// EndGrace gives up on the members that have said nothing.
func (p *Poll) EndGrace() { p.graceOver = true }

// EndPatience gives up on unsettled members, where no barrier can settle the matter.
func (p *Poll) EndPatience() { p.patienceOver = true }

// HasMinimum reports whether the fewest members that will do have answered. The grace
// and the patience run from then.
func (p *Poll) HasMinimum() bool {
	switch p.mode {
	case Recent:
		return p.atLeast(unsettled) >= p.vouchers
	case Newest:
		return p.atLeast(settled) >= p.vouchers
	default:
		return p.atLeast(unsettled) > 0
	}
}

// NeedsBarrier reports whether some member's claim to be unsettled stands.
func (p *Poll) NeedsBarrier() bool {
	return p.mode.Settles() && p.atLeast(unsettled) > p.atLeast(settled)
}

// Done reports whether the largest believed checkpoint, of that size, is the result.
func (p *Poll) Done(believed uint64) bool {
	answered := p.atLeast(unsettled)
	heardEnough := p.HasMinimum() && (p.graceOver || p.atLeast(failed) == p.members)
	switch {
	case !p.mode.Settles():
		return answered >= p.vouchers || heardEnough
	case believed < p.least:
		return false
	case p.atLeast(passedBarrier) >= p.vouchers:
		return true
	case !heardEnough:
		return false
	case !p.NeedsBarrier():
		return true
	case answered < p.vouchers:
		// So few members promise nothing about the end of the log.
		return true
	}
	// Members of the first release order no barrier, and a liar must not block reads
	// beside them for ever. Posing as one gains a liar nothing among newer members:
	// these f+1 then include a correct one that has passed its barrier.
	return p.patienceOver && (p.mode == OneCopy || p.atLeast(ignoredBarrier) >= p.vouchers)
}

func (p *Poll) raise(member int, s standing) { p.standings[member] = max(p.standings[member], s) }

func (p *Poll) atLeast(s standing) int {
	count := 0
	for _, reached := range p.standings {
		if reached >= s {
			count++
		}
	}
	return count
}
