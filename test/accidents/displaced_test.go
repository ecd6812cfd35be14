//go:build linux

package accidents_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// displacements take a file or a folder from under a running member. Each returns
// what puts it back, or nil if it is gone for good.
var displacements = map[string]func(t *testing.T, path string) (putBack func()){
	"removed": func(t *testing.T, path string) func() {
		require.NoError(t, os.RemoveAll(path))
		return nil
	},
	"renamed": func(t *testing.T, path string) func() {
		require.NoError(t, os.Rename(path, path+".old"))
		return func() { require.NoError(t, os.Rename(path+".old", path)) }
	},
	"replaced by a copy": func(t *testing.T, path string) func() {
		harness.Backup(t, path)()
		return func() {}
	},
	"mounted over": func(t *testing.T, path string) func() { return harness.MountOver(t, path) },
}

// eachDisplacement runs a test for each way to lose each thing that a start needs.
func eachDisplacement(t *testing.T, test func(t *testing.T, displace func(*harness.Node) (putBack func()))) {
	for what, name := range map[string]string{"folder": "", "segment": "log-00000001", "meta": "meta"} {
		for how, displace := range displacements {
			t.Run(what+" "+how, func(t *testing.T) {
				t.Parallel()
				test(t, func(n *harness.Node) func() { return displace(t, filepath.Join(n.Data, name)) })
			})
		}
	}
}

func TestNoWriteIsAcknowledgedIntoADisplacedFile(t *testing.T) {
	t.Parallel()
	eachDisplacement(t, func(t *testing.T, displace func(*harness.Node) func()) {
		c := single(t)
		c.Start()
		writer := c.Client()
		_, err := writer.Submit(t.Context(), []byte("before"))
		require.NoError(t, err)
		displace(c.Node(1))

		acknowledged := make(chan error, 1)
		go func() {
			_, err := writer.Submit(t.Context(), []byte("after"))
			acknowledged <- err
		}()
		require.Eventually(t, "the member to stop or answer", func() bool { return !c.Node(1).Running() || len(acknowledged) > 0 })
		require.NoError(t, writer.Close())
		if err := <-acknowledged; err == nil {
			t.Fatal("the member acknowledged a write that no start would find")
		}
		c.Node(1).Fail(c.Node(1).Data, "a start would not find what it writes")
	})
}

func TestAnIdleMemberStopsWhenDisplacedAndItsAdviceWorks(t *testing.T) {
	t.Parallel()
	eachDisplacement(t, func(t *testing.T, displace func(*harness.Node) func()) {
		c := harness.New(t, harness.Options{Soft: true})
		// With member 1 down, each acknowledgement takes the victim's vote.
		victim := c.Node(3)
		c.Start(2, 3)
		c.Must("submit", "before")
		c.Converge()
		// It must also watch a segment that it has not written to since it started.
		victim.Stop()
		c.Start()
		c.Converge()

		putBack := displace(victim)
		victim.Fail(victim.Data, "Put that back, or unmount what hides it", "if it is gone for good, start the member on an empty folder")
		if putBack != nil {
			putBack()
		} else {
			require.NoError(t, os.RemoveAll(victim.Data))
		}
		victim.Start()
		c.Converge()
		c.Node(1).Stop()
		c.Must("submit", "after")
		if log := c.SameLog(); strings.Count(log, "\n") != 2 {
			t.Errorf("the log is:\n%s", log)
		}
	})
}
