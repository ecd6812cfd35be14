//go:build linux

package chaos

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// awaitState waits until a member says what ails it.
func (s *stage) awaitState(member int, state string) {
	s.t.Helper()
	require.Eventually(s.t, "the state "+state, func() bool { return s.StatusOf(member).State == state })
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	disk := harness.NewSmallDisk(t, 256<<20)
	c := harness.New(t, harness.Options{Init: []string{"--snapshot-interval", "1MiB"}})
	victim := c.Node(2)
	victim.Data = filepath.Join(disk.Dir, "data")
	s := begin(t, c, heavy/10)
	for range pick(1, 3) {
		free := disk.Fill()
		s.awaitState(2, "waiting for its disk")
		victim.AwaitLog("the disk is full")
		s.endure(pick(time.Second, 3*time.Second))
		free()
		s.relyOn(2)
	}
	victim.Stop()
	harness.Must(t, "check", victim.Data)
	victim.Start()
	s.finish()
}

func TestStalledDisk(t *testing.T) {
	t.Parallel()
	disk := harness.NewLoopDisk(t)
	c := harness.New(t, harness.Options{})
	c.Node(1).Data = filepath.Join(disk.Dir, "data")
	s := begin(t, c, light)
	thaw := disk.Freeze()
	s.awaitState(1, "waiting for its disk")
	s.endure(pick(time.Second, 15*time.Second))
	thaw()
	s.relyOn(1)
	s.finish()
}

func TestOldDataFolderUnderLoad(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{Init: []string{"--snapshot-interval", "1MiB"}}), light)
	victim := s.Node(3)
	victim.Kill()
	restore := harness.Backup(t, victim.Data)
	victim.Start()
	s.relyOn(3)
	for range pick(1, 3) {
		s.endure(pick(time.Second, 2*time.Second))
		// Under load it may have certified a frame that it never sent.
		victim.Stop()
		restore()
		victim.Start()
		var stranded bool
		require.Eventually(t, "the member to recover its stream or give up", func() bool {
			m := s.StatusOf(3)
			stranded = m.Gap != nil
			return stranded || m.State == client.StateOrdering
		})
		if stranded {
			t.Log("the restore destroyed the only copy of a frame")
			victim.AwaitLog("pawl member")
			victim.Stop()
			break
		}
		s.relyOn(3)
	}
	s.finish()
}

// Without load, the test decides whether the peers hold all that the copy lacks.
func TestOldDataFolderAtRest(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	victim := c.Node(3)
	c.Start(2, 3)
	c.Must("submit", "before the copy")
	victim.Stop()
	restore := harness.Backup(t, victim.Data)
	victim.Start()
	// With member 1 down, each acknowledgement takes the victim's vote.
	c.Must("submit", "after the copy")
	victim.Stop()
	restore()
	victim.Start()
	c.Must("submit", "after the restore")

	c.Node(2).Stop()
	signed := victim.TPM.Answered()
	lonely := harness.Start(t, nil, "agree", "--config", victim.Config, "--protocol", "bo", "heard-by-nobody", "1")
	require.Eventually(t, "the victim to sign", func() bool { return victim.TPM.Answered() > signed })
	lonely.Kill()
	victim.Stop()
	restore()
	c.Start()
	victim.AwaitLog("pawl member")
	t.Log(victim.Stderr())
	c.Must("submit", "without the victim")
	if convicted := c.StatusOf(2).Convicted; len(convicted) > 0 {
		t.Errorf("members %v were convicted", convicted)
	}
}
