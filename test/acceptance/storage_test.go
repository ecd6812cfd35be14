//go:build linux

package acceptance

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func numbered(first, count, size int) (lines []string) {
	for i := range count {
		lines = append(lines, fmt.Sprintf("%0*d", size, first+i))
	}
	return lines
}

func TestAStalledReaderHoldsUpNobody(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	c.Start()
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	follow := exec.Command(harness.Program(), "log", "--cluster", c.File, "--follow", "--json")
	follow.Stdout = w
	reader := harness.Spawn(t, follow)
	require.NoError(t, w.Close())
	require.NoError(t, r.SetReadDeadline(time.Now().Add(2*require.Patience)))
	var output strings.Builder
	lines := bufio.NewReader(r)
	read := func(count int) {
		for range count {
			line, err := lines.ReadString('\n')
			if err != nil {
				t.Fatalf("%v: %s", err, reader.Stderr())
			}
			output.WriteString(line)
		}
	}
	sent := numbered(0, 20_000, 500)
	submitLines(c, sent[:1]).Succeed()
	read(1)

	// Nobody empties the pipe, so the reader blocks. Meanwhile every member restarts.
	submitLines(c, sent[1:10_000]).Succeed()
	for _, n := range c.Nodes {
		n.Stop()
		n.Start()
	}
	submitLines(c, sent[10_000:]).Succeed()

	read(len(sent) - 1)
	if !slices.Equal(messages(t, output.String(), 0), sent) {
		t.Error("the reader printed other messages than were sent")
	}
}

func TestAReaderOfPrunedEntriesIsToldTheFirstKept(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Init: []string{"--retain", "100", "--snapshot-interval", "64KiB"}})
	c.Start()
	var sent []string
	require.Eventually(t, "member 1 to prune", func() bool {
		more := numbered(len(sent), 500, 200)
		submitLines(c, more).Succeed()
		sent = append(sent, more...)
		return c.StatusOf(1).FirstIndex > 0
	})
	// Pruning goes on for a moment after the last message.
	require.Eventually(t, "a read from the index that the refusal names", func() bool {
		first := int(c.StatusOf(1).FirstIndex)
		refusal := c.Command(nil, "log", "--node", "1", "--from", "0").Fail("pruned")
		kept := c.Command(nil, "log", "--node", "1", "--json", "--from", strconv.Itoa(first)).Wait()
		if !strings.Contains(refusal.Stderr, fmt.Sprint(" ", first)) || kept.Code != 0 {
			return false
		}
		if len(sent)-first < 100 || !slices.Equal(messages(t, kept.Stdout, first), sent[first:]) {
			t.Fatalf("of %d messages, those from %d on were not kept as sent, or are too few", len(sent), first)
		}
		t.Log(refusal.Stderr)
		return true
	})
}

func TestDamageIsNamedAndMended(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Init: []string{"--snapshot-interval", "16MiB"}})
	const segment = "log-00000001"
	victim := c.Node(2)
	victim.Flags = []string{"--log-level", "debug"}
	suffer := func(damage func(path string) error) {
		t.Helper()
		c.Converge()
		victim.Stop()
		harness.Must(t, "check", victim.Data)
		require.NoError(t, damage(filepath.Join(victim.Data, segment)))
		if report := harness.Start(t, nil, "check", "--config", victim.Config).Fail("damaged"); !strings.Contains(report.Stdout, segment) {
			t.Errorf("the check does not name %s:\n%s", segment, report.Stdout)
		}
		victim.Start()
		victim.AwaitLog("mending it from the other members")
		victim.AwaitLog("the whole data folder is sound")
		victim.Stop()
		harness.Must(t, "check", victim.Data)
	}
	// These fill the first segment, and begin the second.
	sent := numbered(0, 700, 100<<10)

	c.Start()
	submitLines(c, sent[:20]).Succeed()
	suffer(func(path string) error {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.WriteAt([]byte("bit rot"), 1<<20)
		return errors.Join(err, f.Close())
	})
	c.Start()
	submitLines(c, sent[20:]).Succeed()
	suffer(os.Remove)

	// With its peers down, it can serve only its own mended copy.
	c.Node(1).Stop()
	c.Node(3).Stop()
	victim.Start()
	if !slices.Equal(messages(t, c.Must("log", "--node", "2", "--json"), 0), sent) {
		t.Error("the mended log differs from what was sent")
	}
}
