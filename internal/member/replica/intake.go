package replica

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/member/waste"
	"github.com/pawl-bft/pawl/rbcast"
)

// intake counts the frames that enter the core against their members' accounts.
type intake struct {
	accounts *waste.Accounts
	// group holds this epoch's streams, and members their owners, in the order of a cut.
	group   rbcast.Group
	members []int
	// stuckSince is when a frame was first refused while the log waited for a decision,
	// since the last one.
	stuckSince time.Time
}

// loadAccounts starts from zero if the file is damaged. That only lets a liar waste
// its limit once more.
func loadAccounts(folder vfs.FS, cfg Config, agreed func(atomicbcast.Topic) bool, out *step.Out) (*waste.Accounts, error) {
	accounts := waste.New(waste.Config{Limit: cfg.WasteLimit, Window: cfg.Window.Weight, Agreed: agreed})
	content, err := readSmallFile(folder, waste.File, out)
	if damage, ok := errors.AsType[*store.DamageError](err); ok {
		out.Note(step.Warning, "%v; the accounts of waste start again from zero", damage)
		return accounts, folder.Remove(waste.File)
	}
	if err == nil && content != nil {
		err = accounts.Load(content)
	}
	if err != nil {
		return nil, fmt.Errorf("read the file %s: %w", waste.File, err)
	}
	return accounts, nil
}

// begin follows the start of a new core.
func (in *intake) begin(group rbcast.Group) {
	in.group, in.members = group, nil
	streams := map[int]int{}
	for _, m := range group.Members {
		in.members, streams[m.Peer] = append(in.members, m.Peer), m.Number
	}
	in.accounts.Reread(streams)
}

// owner returns the member that has a stream in this epoch, or 0.
func (in *intake) owner(stream int) int {
	if i, ok := in.group.Index(stream); ok {
		return in.members[i]
	}
	return 0
}

func (in *intake) took(v atomicbcast.Frame) {
	in.accounts.Took(in.owner(v.Frame().Sender), v)
}

func (in *intake) read(v atomicbcast.Frame, out *step.Out) {
	in.accounts.Read(in.owner(v.Frame().Sender), v.Frame().Position, out)
}

func (in *intake) decided(d *atomicbcast.Decision, out *step.Out) {
	in.accounts.Decided(d, in.members, out)
	in.stuckSince = time.Time{}
}

// forgetReplaced gives a member's successor a clean account.
func (in *intake) forgetReplaced(old, next *roster.Roster, instance uint64) {
	for _, m := range old.Members {
		if !next.Seats(m.Number, m.Key) {
			in.accounts.Forget(m.Number, instance)
		}
	}
}

// refuses reports whether a frame from the network is dropped because its sender is
// overdrawn.
//
// Accounts differ between members, and those of the first release keep none. So a
// correct member may have read the frame and built on it, and this one must then read
// it too. f holders beside the sender include a correct one. Fewer may be the sender's
// accomplices, so their word counts only once the log has been stuck for long.
func (r *Replica) refuses(stream int, position uint64) bool {
	in := &r.intake
	sender := in.owner(stream)
	if sender == r.cfg.Member || !in.accounts.Overdrawn(sender) {
		return false
	}
	holders := r.peers.Count(func(p *peers.Peer) bool { return p.Number != sender && p.Holds(stream, position) })
	if holders == 0 {
		return true
	}
	if holders >= consensus.Faults(len(in.members)) {
		return false
	}
	voted := slices.ContainsFunc(r.core.OwnVotes(), func(v atomicbcast.Vote) bool { return v.Instance > r.core.Decided() })
	behind := r.checkpoints.Proven() > r.log.tree.Size()
	if !voted && !behind && r.restart.State(r.restartView()) == restart.Running {
		return true
	}
	if in.stuckSince.IsZero() {
		in.stuckSince = r.now
	}
	return r.now.Before(in.stuckSince.Add(step.StuckTimeouts * r.cfg.Timeout))
}
