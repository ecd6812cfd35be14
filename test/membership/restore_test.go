//go:build linux

package membership

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/runbook"
)

const (
	restoreMessageSize = 64
	// restoreGrowth is how much a flat figure may rise while the log grows tenfold.
	restoreGrowth = 1.5
	// restorePatience bounds one step on a large log.
	restorePatience = 30 * time.Minute
)

// timed stands in for the program, and notes each command's peak memory and time. A member
// must stay the process that the test kills, so its peak is read from /proc instead.
const timed = `#!/bin/sh
if [ "$1" = run ]; then exec '%[1]s' "$@"; fi
exec /usr/bin/time --append --output '%[2]s' --format "%%M %%e $*" '%[1]s' "$@"
`

// measured maps the start of a command line in the runbook to its name in the results.
// The same line can come twice, so the names are used up in order.
var measured = map[string][]string{
	"backup --cluster cluster.yaml --out":  {"backup", "backup, adding a tenth", "backup of the new cluster"},
	"backup --cluster cluster.yaml --data": {"backup --data, adding a tenth"},
	"verify --cluster cluster.yaml backup": {"verify"},
	"enrol assemble":                       {"", "enrol assemble --restore"},
	"restore":                              {"restore"},
}

// cost is what a step took.
type cost struct {
	kibibytes int64
	took      time.Duration
}

// TestRestoreALargeLog follows the runbook's backup and restore twice, the second time on
// a log ten times as long. `make restore-test` runs it.
func TestRestoreALargeLog(t *testing.T) {
	if os.Getenv("PAWL_RESTORE") == "" {
		t.Skip("run make restore-test")
	}
	total, err := strconv.ParseUint(os.Getenv("PAWL_RESTORE"), 10, 64)
	if err != nil || total < 1000 {
		t.Fatal("PAWL_RESTORE must be a number of entries, such as 20000000")
	}
	var small, large map[string]cost
	if !t.Run("a tenth", func(t *testing.T) { small = backUpAndRestore(t, total/10) }) ||
		!t.Run("all", func(t *testing.T) { large = backUpAndRestore(t, total) }) {
		return
	}
	for _, step := range slices.Sorted(maps.Keys(large)) {
		was, is := small[step], large[step]
		t.Logf("%-32s %4d MiB %7s   %4d MiB %7s", step, was.kibibytes>>10, was.took.Round(time.Second), is.kibibytes>>10, is.took.Round(time.Second))
		if float64(is.kibibytes) > restoreGrowth*float64(was.kibibytes) {
			t.Errorf("the memory of %q is not flat", step)
		}
	}
}

// patientSite lets a block take longer than a test's process may.
type patientSite struct{ *site }

func (s patientSite) Shell(host int, script string) *harness.Process {
	p := s.site.Shell(host, script)
	s.await(script, func() bool { return !p.Running() })
	return p
}

func (s patientSite) await(what string, holds func() bool) {
	s.t.Helper()
	deadline := time.After(restorePatience)
	for tick := time.Tick(200 * time.Millisecond); !holds(); {
		select {
		case <-tick:
		case <-deadline:
			s.t.Fatalf("gave up after %s, waiting for: %s", restorePatience, what)
		}
	}
}

func (s patientSite) follow(heading string, before func(block string)) {
	runbook.Read(s.t, "../../docs/runbook.md").Find(s.t, heading).Follow(s.t, s, before)
}

func numbered(index uint64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, restoreMessageSize-8, restoreMessageSize), index)
}

// grow orders the entries from first up to end. Each holds its index.
func (s patientSite) grow(c *client.Client, first, end uint64) {
	pipeline := c.Pipeline(s.t.Context(), nil)
	for index := first; index < end; index++ {
		if err := pipeline.Send(numbered(index)); err != nil {
			s.t.Fatal(err)
		}
	}
	require.NoError(s.t, pipeline.Close())
	s.await("all members to hold the log", func() bool { return ordering(s.t, c, end) })
}

func backUpAndRestore(t *testing.T, total uint64) map[string]cost {
	s, costs := patientSite{newSite(t)}, map[string]cost{}
	program, notes := filepath.Join(s.root, "bin", "pawl"), filepath.Join(s.root, "costs")
	require.NoError(t, os.Remove(program))
	require.NoError(t, os.WriteFile(program, fmt.Appendf(nil, timed, harness.Program(), notes), 0o700))

	s.follow("Form the cluster", nil)
	c, tenth := s.client(client.WithTimeout(restorePatience)), total/10
	s.grow(c, 1, 8*tenth)
	s.follow("Back up", nil)
	s.grow(c, 8*tenth, 9*tenth)
	s.follow("Back up", nil)
	s.grow(c, 9*tenth, total)
	old := require.Value(c.Checkpoint(t.Context()))
	s.loseMajority()

	var launched, started time.Time
	s.follow("The cluster is lost", func(block string) {
		if strings.Contains(block, "\npawl run ") {
			launched = time.Now()
		} else if strings.Contains(block, "> link") {
			c = s.client(client.WithTimeout(restorePatience))
			s.await("the new members to order", func() bool { return ordering(t, c, total) })
			started = time.Now()
		}
	})
	if restored := require.Value(c.Checkpoint(t.Context())); restored.Size != total || restored.Root != old.Root {
		t.Fatalf("the log of %d entries is restored with %d, or with another root", total, restored.Size)
	}
	s.grow(c, total, total+1)
	members := cost{took: started.Sub(launched)}
	for host, node := range s.nodes {
		for _, index := range []uint64{1, total / 3, total - 1, total} {
			wantEntry(t, c, host, index)
		}
		members.kibibytes = max(members.kibibytes, peakMemory(t, node))
	}
	costs["a new member, until it orders"] = members

	for prefix, names := range measured {
		for line := range strings.Lines(read(t, notes)) {
			if fields := strings.SplitN(line, " ", 3); len(names) > 0 && strings.HasPrefix(fields[2], prefix) {
				costs[names[0]] = cost{require.Value(strconv.ParseInt(fields[0], 10, 64)), require.Value(time.ParseDuration(fields[1] + "s"))}
				names = names[1:]
			}
		}
		if len(names) > 0 {
			t.Errorf("the runbook has not run %q", names)
		}
	}
	delete(costs, "")
	return costs
}

func wantEntry(t *testing.T, c *client.Client, member int, index uint64) {
	t.Helper()
	for entry, err := range c.Read(t.Context(), client.ReadOptions{Member: member, From: index}) {
		require.NoError(t, err)
		if bytes.Equal(entry.Data, numbered(index)) {
			return
		}
		break
	}
	t.Errorf("member %d does not return entry %d", member, index)
}

// peakMemory returns the most that a process has had resident, in KiB.
func peakMemory(t *testing.T, p *harness.Process) int64 {
	t.Helper()
	_, rest, _ := strings.Cut(read(t, fmt.Sprintf("/proc/%d/status", p.Pid())), "VmHWM:")
	return require.Value(strconv.ParseInt(strings.Fields(rest)[0], 10, 64))
}
