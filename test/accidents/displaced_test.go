//go:build linux

package accidents_test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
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
	"emptied": func(t *testing.T, path string) func() {
		restore := harness.Backup(t, path)
		require.NoError(t, filepath.WalkDir(path, func(file string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			return os.Truncate(file, 0)
		}))
		return restore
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
		c.Must("submit", "before")
		displace(c.Node(1))
		expectAllToStop(t, c, "start the member again")
	})
}

func TestAnIdleMemberStopsWhenDisplacedAndItsAdviceWorks(t *testing.T) {
	t.Parallel()
	eachDisplacement(t, func(t *testing.T, displace func(*harness.Node) func()) {
		if !strings.HasSuffix(t.Name(), "/folder_removed") && !strings.HasSuffix(t.Name(), "/segment_renamed") {
			onlyInLongForm(t)
		}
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

// cp writes into the files that are there, so every path still leads where it did.
func TestNoWriteIsAcknowledgedOnceOldCopiesAreCopiedOverTheFolders(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true})
	copyOver := func(from, to string) { require.NoError(t, exec.Command("cp", "-a", from+"/.", to).Run()) }
	c.Start()
	c.Must("submit", "before the copies")
	for _, n := range c.Nodes {
		n.Stop()
		copyOver(n.Data, n.Data+".old")
	}
	c.Start()
	c.Must("submit", "after the copies")
	c.Converge()
	for _, n := range c.Nodes {
		copyOver(n.Data+".old", n.Data)
	}
	expectAllToStop(t, c, "was cut short or copied over")
}

func TestNoWriteIsAcknowledgedOnceAllFoldersAreDeleted(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true})
	c.Start()
	c.Must("submit", "before")
	c.Converge()
	for _, n := range c.Nodes {
		require.NoError(t, os.RemoveAll(n.Data))
	}
	expectAllToStop(t, c, "was removed")
	for _, n := range c.Nodes {
		if _, err := os.Stat(n.Data); err == nil {
			t.Errorf("member %d has made its folder again", n.Number)
		}
	}
}

// expectAllToStop submits a message, and requires the members to stop without acknowledging it.
func expectAllToStop(t *testing.T, c *harness.Cluster, cause string) {
	t.Helper()
	writer, answer := c.Client(), make(chan error, 1)
	go func() {
		_, err := writer.Submit(t.Context(), []byte("after"))
		answer <- err
	}()
	require.Eventually(t, "the members to stop or answer", func() bool {
		return !slices.ContainsFunc(c.Nodes, (*harness.Node).Up) || len(answer) > 0
	})
	require.NoError(t, writer.Close())
	if err := <-answer; err == nil {
		t.Fatal("the members acknowledged a write that no start would find")
	}
	for _, n := range c.Nodes {
		n.Fail(n.Data, cause, "a start would not find what it writes")
	}
}
