//go:build linux

package membership

import (
	"context"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// scripted is three servers whose status a test dictates. It shows the program
// states that real members reach only with a liar among them.
type scripted struct {
	*servetest.Cluster
	t *testing.T

	mu sync.Mutex
	// waivers lists those that member 1 has taken.
	waivers []*roster.Change
}

// recorder is a backend that takes any waiver that the admins signed.
type recorder struct {
	serve.Backend
	s      *scripted
	member int
}

func (r recorder) Waive(_ context.Context, c *roster.Change) error {
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	if err := r.s.Log.Chain()[c.Version].Roster.Waived(c, c.Epoch, nil); err != nil {
		return err
	}
	if r.member == 1 {
		r.s.waivers = append(r.s.waivers, c)
	}
	return nil
}

func startScripted(t *testing.T) *scripted {
	t.Parallel()
	s := &scripted{t: t}
	s.Cluster = servetest.Start(t, servetest.Options{Serve: func(o serve.Options) *serve.Server {
		o.Backend = recorder{Backend: o.Backend, s: s, member: o.Member}
		return serve.New(o)
	}})
	return s
}

func (s *scripted) taken() []*roster.Change {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.waivers
}

// script lets edit change a member's status, which is otherwise that of a healthy one.
func (s *scripted) script(member int, edit func(*wire.StatusResponse)) {
	s.Members[member-1].Lie(func(r *servetest.Response) {
		if status := r.GetStatus(); status != nil {
			edit(status)
		}
	})
}

// gapUntil has member 1 begin an epoch with each waiver, and show a gap before the given one.
func (s *scripted) gapUntil(epoch uint64) {
	s.script(1, func(status *wire.StatusResponse) {
		status.Epoch = uint64(len(s.taken()))
		if status.GetEpoch() < epoch {
			status.State, status.Gap = "waiting for members", &wire.StatusResponse_Gap{Id: 7}
		}
	})
	s.script(2, func(status *wire.StatusResponse) { status.Epoch = uint64(len(s.taken())) })
}

func (s *scripted) member(args ...string) *harness.Process {
	return harness.Start(s.t, nil, append([]string{"member", "--cluster", s.ClusterFile()}, args...)...)
}

func TestLiarCannotKeepItselfFromBeingWaivedAndRemoved(t *testing.T) {
	s := startScripted(t)
	s.gapUntil(1)
	s.script(3, func(status *wire.StatusResponse) {
		status.State, status.Epoch, status.Halted, status.Convicted = client.StateOrdering, 99, true, []uint32{1, 2}
		status.Waiver = roster.NewWaiver(0, 1000, []int{1}).Bytes()
	})
	restart := s.member("restart", "3", "--yes")
	restart.Succeed()
	if !strings.Contains(restart.Stderr(), "WARNING: member 3 still runs") {
		t.Errorf("there is no warning:\n%s", restart.Stderr())
	}
	if taken := s.taken(); len(taken) != 1 || taken[0].Serial() != 1 {
		t.Errorf("member 1 took %+v", taken)
	}
	s.member("remove", "3").Succeed()
}

func TestSilentMemberCannotHideTheRestart(t *testing.T) {
	s := startScripted(t)
	s.gapUntil(1)
	s.Members[2].Lie(func(*servetest.Response) { <-t.Context().Done() })
	// That is less than a member has to answer in.
	s.member("restart", "3", "--yes", "--timeout", "2s").Succeed()
}

func TestNoWaiverIfTheClusterRecoversMeanwhile(t *testing.T) {
	s := startScripted(t)
	s.gapUntil(1)
	restart := s.member("restart", "3", "--yes")
	require.Eventually(t, "the command to wait", func() bool { return strings.Contains(restart.Stderr(), "recovers by itself") })
	s.gapUntil(0)
	restart.Fail("needs no restart")
	if taken := s.taken(); len(taken) > 0 {
		t.Errorf("member 1 took %+v", taken)
	}
}

func TestGapThatOutlastsARestartTakesASecondRun(t *testing.T) {
	s := startScripted(t)
	s.gapUntil(2)
	s.Members[2].Stop()
	s.member("restart", "3", "--yes").Fail(`run "pawl member restart 3" again`)
	s.member("restart", "3", "--yes").Succeed()
	if taken := s.taken(); len(taken) != 2 || taken[0].Epoch != 0 || taken[1].Epoch != 1 {
		t.Errorf("member 1 took %+v", taken)
	}
}

func TestWaiverFreesAMemberThatHaltedUnderAnEarlierRoster(t *testing.T) {
	s := startScripted(t)
	s.member("clients", "--add-writer", cluster.PeerID(cluster.PublicKey(cluster.NewKey())).String()).Succeed()
	s.Members[2].Stop()
	s.script(2, func(status *wire.StatusResponse) { status.Epoch = 1 })
	s.script(1, func(status *wire.StatusResponse) {
		if len(s.taken()) == 0 {
			status.State, status.Halted, status.Size = "waiting for members", true, 0
		}
	})
	proposal := filepath.Join(t.TempDir(), "restart.json")
	s.member("restart", "3", "--yes", "--propose", proposal).Succeed()
	s.member("approve", proposal).Fail("roster version 0: restart without member 3", "epoch 0", "serial is 1", "nothing was signed")
	s.member("apply", proposal).Succeed()
	if taken := s.taken(); len(taken) != 1 || taken[0].Epoch != 0 || taken[0].Version != 0 {
		t.Errorf("member 1 took %+v", taken)
	}
}
