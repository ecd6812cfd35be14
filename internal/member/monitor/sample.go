package monitor

import (
	"maps"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/p2p"
)

// Sample is a member's state at one moment. Taking one must never wait for the
// member, since a stuck member is what the monitor is there to show.
type Sample struct {
	serve.Status

	Cluster [32]byte
	Member  int
	// Members lists the roster in force.
	Members []int
	// Size, Cosigned and First describe the log.
	Size, Cosigned, First uint64
	// Reported holds each linked member's last decided instance, by its own word.
	Reported map[int]uint64
	Links    []p2p.LinkStatus

	// QueuedBytes waits for a frame, UnorderedFrames for a cut, and Events for the
	// member's loop. Damaged counts the runs of frames that wait to be mended.
	QueuedBytes, UnorderedFrames, Events, Damaged int

	// DiskFull is set while the member refuses messages for want of room. DiskSpare is
	// how many bytes are left until then, or negative if that is not known.
	DiskFull  bool
	DiskSpare int64
	// FolderDamaged is set if the last complete scrub found damage of any kind.
	FolderDamaged bool

	Clients int
	Load    serve.Load

	// Busy is how long the loop has been in its present step.
	Busy time.Duration
}

// lag returns how many instances the peer is behind this member.
func (s *Sample) lag(peer int) (instances uint64, known bool) {
	reported, known := s.Reported[peer]
	return s.Instance - min(s.Instance, reported), known
}

// behind returns how far this member trails. It goes by the f+1-th highest
// report, so that liars alone cannot raise an alert.
func (s *Sample) behind() uint64 {
	reports := slices.Sorted(maps.Values(s.Reported))
	i := len(reports) - 1 - consensus.Faults(max(1, len(s.Members)))
	if i < 0 {
		return 0
	}
	return reports[i] - min(reports[i], s.Instance)
}

// diverged reports whether this member takes that one's state for wrong. One that doubts
// its own state blames no other.
func (s *Sample) diverged(member int) bool {
	if member == s.Member {
		return s.Finding.Wrong()
	}
	return s.Finding.Kind == divergence.None && slices.Contains(s.Differing, member)
}

// spare returns how many more members may fail, as far as this one can see. It
// is negative if too few are left.
func (s *Sample) spare() int {
	sound := 0
	for _, m := range s.Members {
		present := slices.Contains(s.Linked, m) || m == s.Member
		if present && !slices.Contains(s.Suspected, m) && !slices.Contains(s.Convicted, m) && !s.diverged(m) {
			sound++
		}
	}
	return sound - consensus.Quorum(len(s.Members))
}
