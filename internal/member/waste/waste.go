// Package waste bounds what a member can make the others store in vain.
//
// Every frame that is read is stored, and a member needs no writer's key to fill its
// frames with forged batches, repeats or padded votes. It cannot be convicted for
// that, as a correct member carries some repeats too. So each member keeps an account
// of every other: the bytes of its frames, less credit for what the log gains. A
// member whose account is over the limit is no longer listened to.
//
// Such a member has made this one store at most the limit and one frame, plus
//
//   - twice the weight of all batches that were ordered,
//   - 1 KiB for each round of each instance that ordered something, and 1 KiB more,
//   - 64 KiB for each named agreement that was decided, and
//   - as much as some correct member has wasted too.
//
// The accounts are local, and change no rule of the protocol. They work beside
// members that keep none, and never keep a stored frame from being read.
// docs/protocol.md says when an overdrawn member's frames are taken all the same.
package waste

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/step"
)

const (
	// Limit is the default for Config.Limit. A correct member stops taking batches at
	// a third of it. It may then have a window of 48 MiB unordered, 60 MiB queued and
	// 32 MiB of votes, so it never reaches the limit.
	Limit = 6 * limit.WindowWeight

	// frameCost is what storing a frame takes beyond its payload.
	frameCost = 512
	// orderedCredit multiplies the weight of an ordered batch. Every member gets that
	// credit, whoever carried the batch, so a liar that orders its own copy first
	// gains nothing against the correct member that carried the other.
	orderedCredit = 2
	// roundCredit covers a member's votes in one round.
	roundCredit = 1 << 10
	// agreementCredit covers a member's motions in one named agreement.
	agreementCredit = 64 << 10
)

// Config holds the limits. A zero limit stands for its default.
type Config struct {
	// Limit bounds an account.
	Limit int
	// Window is the weight of batches that a stream may have unordered. The votes and
	// motions of unordered frames may take two thirds as much.
	Window int
	// Agreed reports whether a named agreement has been decided.
	Agreed func(atomicbcast.Topic) bool
}

// Accounts holds one member's accounts of all members, itself included. It is
// deterministic, and not safe for concurrent use.
type Accounts struct {
	limit, controlLimit int
	agreed              func(atomicbcast.Topic) bool
	members             map[int]*account
	// asOf is the last instance whose frames are in the debts.
	asOf uint64
	// saved is set if the last Save returned any debt.
	saved bool
}

type account struct {
	// debt is for the frames that cuts have covered.
	debt int
	// unordered lists the frames of stream that no cut covers yet. cost and control
	// are their sums.
	stream        int
	unordered     []frame
	cost, control int
	// read is the last position that the core has read. The frames beyond it wait
	// for the window to open.
	read    uint64
	alarmed bool
}

type frame struct {
	position uint64
	// control counts the bytes that are not batches.
	cost, control int
	// work is set if its sender answers for an instance that the frame starts.
	work bool
}

// New returns accounts that all stand at zero.
func New(cfg Config) *Accounts {
	return &Accounts{limit: cmp.Or(cfg.Limit, Limit), controlLimit: cmp.Or(cfg.Window, limit.WindowWeight) / 3 * 2, agreed: cfg.Agreed, members: map[int]*account{}}
}

// Reread reports that all frames beyond the last cut are about to be taken again.
// streams gives each member's stream from now on. What a stream that has ended left
// unordered is stored for nothing, and becomes debt.
func (a *Accounts) Reread(streams map[int]int) {
	maps.DeleteFunc(a.members, func(member int, _ *account) bool { return streams[member] == 0 })
	for member, stream := range streams {
		old := cmp.Or(a.members[member], &account{})
		if old.stream != stream {
			old.debt += old.cost
		}
		a.members[member] = &account{debt: old.debt, stream: stream, alarmed: old.alarmed}
	}
}

// Forget clears the account of a member whose number has passed to another host in
// that instance, after Decided. If the saved debts are from a later instance, they are
// the successor's own, and stay.
func (a *Accounts) Forget(member int, instance uint64) {
	if instance >= a.asOf {
		delete(a.members, member)
	}
}

// Took counts a frame of a member's stream, on its way to the store.
func (a *Accounts) Took(member int, v atomicbcast.Frame) {
	p, acc := v.Frame().Payload, a.members[member]
	batches := p.Batches()
	f := frame{position: v.Frame().Position, cost: len(p.Bytes()) + frameCost, control: len(p.Bytes())}
	// Motions in an undecided agreement are held against nobody. A correct member must
	// repeat its own in each new epoch, and the windows bound a liar's.
	f.work = len(batches) > 0 || slices.ContainsFunc(p.Motions(), func(m atomicbcast.Motion) bool { return a.agreed(m.Topic) })
	for _, b := range batches {
		f.control -= len(b.Bytes())
	}
	acc.unordered, acc.cost, acc.control = append(acc.unordered, f), acc.cost+f.cost, acc.control+f.control
}

// Read reports that the core has read a member's stream up to a position.
func (a *Accounts) Read(member int, position uint64, out *step.Out) {
	a.members[member].read = position
	a.alarm(member, out)
}

// Decided settles the frames that a cut covers. members lists whose stream each of
// the cut's positions is.
func (a *Accounts) Decided(d *atomicbcast.Decision, members []int, out *step.Out) {
	votes := roundCredit * int(d.Round+1)
	gain := agreementCredit * len(d.Agreed)
	for i := range d.Batches {
		if b := &d.Batches[i]; b.Verdict == atomicbcast.Ordered {
			gain += orderedCredit * (b.Length + limit.BatchOverhead)
		}
	}
	var space [limit.Members]int
	debts := space[:0]
	for i, member := range members {
		acc := a.members[member]
		cost, work := acc.cover(d.Cut[i])
		if work && gain == 0 {
			// It has made everybody vote for nothing, so it pays for their votes, twice over.
			cost += 2 * len(members) * votes
		}
		if d.Instance > a.asOf {
			acc.debt = max(0, acc.debt+cost-gain-votes)
		}
		debts = append(debts, acc.debt)
	}
	a.asOf = max(a.asOf, d.Instance)

	// Of any f+1 members one is correct, so a debt that f+1 have reached is no sign of
	// lying. It comes from a faulty writer, or from barriers. Taking it off everybody's
	// leaves at most f in debt, and so some correct member always takes batches.
	slices.Sort(debts)
	common := debts[len(debts)-1-consensus.Faults(len(debts))]
	for _, member := range members {
		a.members[member].debt = max(0, a.members[member].debt-common)
		a.alarm(member, out)
	}
}

// cover takes the frames up to a position off the unordered ones.
func (acc *account) cover(position uint64) (cost int, work bool) {
	covered := 0
	for ; covered < len(acc.unordered) && acc.unordered[covered].position <= position; covered++ {
		f := acc.unordered[covered]
		cost, work, acc.control = cost+f.cost, work || f.work, acc.control-f.control
	}
	acc.unordered, acc.cost = slices.Delete(acc.unordered, 0, covered), acc.cost-cost
	return cost, work
}

// Overdrawn reports whether a member's further frames are to be refused.
func (a *Accounts) Overdrawn(member int) bool {
	acc := a.members[member]
	return acc != nil && (acc.debt+acc.cost > a.limit || acc.control > a.controlLimit)
}

// MayCarry reports whether a member can take more batches without risk of being
// overdrawn, even if all of them are dropped.
func (a *Accounts) MayCarry(member int) bool {
	acc := a.members[member]
	return acc == nil || acc.debt <= a.limit/3
}

// overdrawnAsRead leaves out the frames that wait for the window to open. A member
// that replays or catches up takes many instances' worth of them at once, before the
// decisions that earn their credit, so they are no ground for blame.
func (a *Accounts) overdrawnAsRead(acc *account) bool {
	cost, control := acc.debt, 0
	for _, f := range acc.unordered {
		if f.position <= acc.read {
			cost, control = cost+f.cost, control+f.control
		}
	}
	return cost > a.limit || control > a.controlLimit
}

// alarm names an overdrawn member once, until it has earned most of its debt back.
func (a *Accounts) alarm(member int, out *step.Out) {
	switch acc := a.members[member]; {
	case !acc.alarmed && a.Overdrawn(member) && a.overdrawnAsRead(acc):
		acc.alarmed = true
		out.Note(step.Alarm, "member %d has had %d bytes of forged, repeated or padded frames stored in vain, and its frames are refused "+
			"until the log has grown: run `pawl member remove %d`", member, acc.debt+acc.cost, member)
	case acc.alarmed && acc.debt+acc.cost <= a.limit/3 && acc.control <= a.controlLimit/3:
		acc.alarmed = false
	}
}
