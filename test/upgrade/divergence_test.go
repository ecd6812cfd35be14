//go:build linux

package upgrade

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestReleasedMembersShowADivergedOneUpAndMendIt(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Program: released.path(t), Soft: true, Init: []string{"--snapshot-interval", "64KiB"}})
	wrong := c.Node(3)
	wrong.SetFlaw("!")
	c.Start()
	c.Put(30)
	wrong.AwaitLog("this member's state has diverged: members 1, 2 signed another")
	require.Eventually(t, "it to be counted on no more", func() bool { return c.StatusOf(3).State == "diverged" && c.Status().Spare() == 0 })

	wrong.Stop()
	wrong.SetFlaw("")
	harness.Must(t, "mend", wrong.Data)
	wrong.Start()
	wrong.AwaitLog("goes on from the others' snapshot")
	c.SameState()
	c.SameLog("--from", "0")

	// The release opens a folder with a snapshot that was put in afterwards.
	wrong.Stop()
	released.start(t, "check", wrong.Data).Succeed()
}

func TestAReleasedMemberWithAWrongStateIsShownUp(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true, Init: []string{"--snapshot-interval", "64KiB", "--features", "none"}})
	wrong := c.Node(3)
	wrong.SetFlaw("!")
	c.Start()
	c.Put(20)
	wrong.AwaitLog("this member's state has diverged")

	// The release has no flawed application, but goes on from the state that this one left.
	wrong.Stop()
	require.NoError(t, os.Remove(filepath.Join(wrong.Data, divergence.File)))
	wrong.SetFlaw("")
	wrong.Program = released.path(t)
	wrong.Start()
	require.Eventually(t, "status to blame it", func() bool {
		text := c.Command(nil, "status").Wait().Stdout
		return strings.Contains(text, "3       diverged") && strings.Contains(text, "start it with this release") &&
			strings.Contains(text, "cannot take another failure")
	})

	wrong.Stop()
	harness.Start(t, nil, "mend", wrong.Data).Fail("run this release on it")
	wrong.Program = current.path(t)
	wrong.Start()
	wrong.AwaitLog("run `pawl mend`")
	wrong.Stop()
	harness.Must(t, "mend", wrong.Data)
	wrong.Start()
	wrong.AwaitLog("state is mended")
	c.SameState()
}
