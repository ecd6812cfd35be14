package client

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/wormhole"
)

// statusPatience is how long a member has to describe itself.
const statusPatience = 3 * time.Second

// StateOrdering is the state of a member that takes part in ordering.
const StateOrdering = "ordering"

// Status is what the members say of themselves. Nothing in it is proved.
type Status struct {
	Members []MemberStatus `json:"members"`
	// Needed is f+1, the number of members that it takes to vouch for anything.
	Needed int `json:"needed"`
	// RosterVersion counts the changes of members or keys.
	RosterVersion uint64 `json:"roster_version"`
	// Removed lists the numbers of former members.
	Removed []int `json:"removed"`
}

// MemberStatus is one member's account. Its strings are safe to print.
type MemberStatus struct {
	Member    int  `json:"member"`
	Reachable bool `json:"reachable"`
	// Error says why there is no account.
	Error string `json:"error,omitempty"`
	// State is StateOrdering, "catching up", "waiting for members", "waiting for
	// its wormhole", "waiting for its disk" or "diverged". Reason may say more.
	State  string `json:"state,omitempty"`
	Reason string `json:"reason,omitempty"`
	// Size counts the entries that the member has ordered, and CosignedSize those
	// under its newest checkpoint.
	Size         uint64 `json:"size"`
	CosignedSize uint64 `json:"cosigned_size"`
	// FirstIndex is the first entry that it keeps.
	FirstIndex uint64 `json:"first_index"`
	// Instance is the latest instance that it has decided.
	Instance  uint64 `json:"instance"`
	Linked    []int  `json:"linked"`
	Suspected []int  `json:"suspected"`
	Convicted []int  `json:"convicted"`
	// Wormhole is the kind of its wormhole.
	Wormhole string `json:"wormhole,omitempty"`
	// Attested says that enrolment traced the member's TPM to its maker. It comes
	// from the cluster's records and not from the member.
	Attested bool   `json:"attested"`
	Version  string `json:"version,omitempty"`
	// Epoch counts changes, rejoins and restarts, and Stream numbers the member's stream.
	Epoch  uint64 `json:"epoch"`
	Stream int    `json:"stream"`
	// Gap is where its wormhole stands, if its stream cannot go on.
	Gap *wormhole.Mark `json:"gap,omitempty"`
	// Waiver is the admins' waiver that the member holds for its epoch, encoded as
	// Client.Waive takes it, or nil. The client has not checked it.
	Waiver []byte `json:"-"`
	// Halted says that it decides nothing, because it has agreed to a restart.
	Halted bool `json:"halted"`
	// Doubted says that it will not help with a restart, because its data folder is new
	// or older than its wormhole.
	Doubted bool `json:"doubted"`
	// Features lists what its program supports, and FeaturesOn what is on in its state.
	Features   []string `json:"features"`
	FeaturesOn []string `json:"features_on"`
	// Finding is empty unless it has found its application's state to differ from the
	// others'. It is "diverged" if f+1 members have signed another state, "split" if the
	// application is not deterministic, and "outvoted" while it cannot tell which.
	// FindingDetail says what to do.
	Finding       string `json:"finding,omitempty"`
	FindingDetail string `json:"finding_detail,omitempty"`
	// Differing lists the linked members whose state differs from its own.
	Differing []int `json:"differing"`
}

// Status asks every member at once. One that fails is reported as such.
func (c *Client) Status(ctx context.Context) Status {
	ctx, unbind := c.life.withTimeout(ctx)
	defer unbind()
	for {
		p := c.directory.present()
		status := Status{Members: make([]MemberStatus, len(p.members)), Needed: p.vouchers(), RosterVersion: p.latest().Version, Removed: p.cluster.Chain.Removed()}
		round, cancel := context.WithTimeout(ctx, statusPatience)
		var all sync.WaitGroup
		for i, m := range p.members {
			all.Go(func() { status.Members[i] = m.status(round) })
		}
		all.Wait()
		cancel()
		if c.directory.present() == p {
			return status
		}
	}
}

func (m *member) status(ctx context.Context) MemberStatus {
	a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Status{Status: &wire.StatusRequest{}}})
	r := a.GetStatus()
	status := MemberStatus{
		Member:       m.number,
		Reachable:    r != nil,
		State:        printable(r.GetState()),
		Reason:       printable(r.GetReason()),
		Size:         r.GetSize(),
		CosignedSize: r.GetCosignedSize(),
		FirstIndex:   r.GetFirstIndex(),
		Instance:     r.GetInstance(),
		Linked:       memberSet(r.GetLinked()),
		Suspected:    memberSet(r.GetSuspected()),
		Convicted:    memberSet(r.GetConvicted()),
		Wormhole:     printable(r.GetWormhole()),
		Version:      printable(r.GetVersion()),
		Attested:     m.seat.Wormhole.Attested,
		Epoch:        r.GetEpoch(),
		Stream:       int(r.GetStream()),
		Waiver:       r.GetWaiver(),
		Halted:       r.GetHalted(),
		Doubted:      r.GetDoubted(),
		Features:     featureNames(r.GetFeatures()),
		FeaturesOn:   featureNames(r.GetFeaturesOn()),

		Finding:       printable(r.GetFinding()),
		FindingDetail: printable(r.GetFindingDetail()),
		Differing:     memberSet(r.GetDiffering()),
	}
	if gap := r.GetGap(); gap != nil {
		status.Gap = &wormhole.Mark{ID: gap.GetId()}
		copy(status.Gap.Journal[:], gap.GetJournal())
	}
	switch {
	case r != nil:
	case ctx.Err() != nil:
		status.Error = describe(context.Cause(ctx))
	case err != nil:
		status.Error = describe(err)
	default:
		status.Error = describe(errWrongAnswer)
	}
	return status
}

func memberSet(numbers []uint32) []int {
	set := []int{}
	for _, n := range numbers[:min(len(numbers), limit.Members)] {
		set = append(set, int(n))
	}
	slices.Sort(set)
	return slices.Compact(set)
}

// Convicted lists the members that f+1 members have convicted.
func (s Status) Convicted() []int {
	var convicted []int
	for _, accused := range s.Members {
		accusers := 0
		for _, m := range s.Members {
			if slices.Contains(m.Convicted, accused.Member) {
				accusers++
			}
		}
		if accusers >= s.Needed {
			convicted = append(convicted, accused.Member)
		}
	}
	return convicted
}

// Diverged lists the members whose application's state is wrong: by their own word, or by
// that of f+1 members which have no doubt about their own.
func (s Status) Diverged() []int {
	var diverged []int
	for _, accused := range s.Members {
		accusers := 0
		for _, m := range s.Members {
			if m.Finding == "" && slices.Contains(m.Differing, accused.Member) {
				accusers++
			}
		}
		if accused.Finding == "diverged" || accusers >= s.Needed {
			diverged = append(diverged, accused.Member)
		}
	}
	return diverged
}
