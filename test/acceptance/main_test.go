//go:build linux

// Package acceptance uses the built program as its manual describes, on swtpm.
package acceptance

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestMain(m *testing.M) { harness.Main(m) }

// messages decodes the output of `pawl log --json`, which must run from index
// first without a gap.
func messages(t *testing.T, log string, first int) (data []string) {
	t.Helper()
	for line := range strings.Lines(log) {
		var entry struct {
			Index int
			Data  []byte
		}
		require.NoError(t, json.Unmarshal([]byte(line), &entry))
		if want := first + len(data); entry.Index != want {
			t.Fatalf("the log has index %d where %d belongs", entry.Index, want)
		}
		data = append(data, string(entry.Data))
	}
	return data
}

// submitLines starts a `pawl submit` that reads the lines from stdin.
func submitLines(c *harness.Cluster, lines []string) *harness.Process {
	return c.Command(strings.NewReader(strings.Join(lines, "\n")+"\n"), "submit", "--timeout", require.Patience.String())
}

// wantPlaced requires that a log holds exactly what some submitters sent: each
// line at the index that was printed for it, and in its submitter's order.
func wantPlaced(t *testing.T, log []string, sent [][]string, printed []string) {
	t.Helper()
	taken := map[int]bool{}
	for s, lines := range sent {
		indexes, previous := strings.Fields(printed[s]), -1
		if len(indexes) != len(lines) {
			t.Fatalf("submitter %d sent %d lines and printed %d indexes", s, len(lines), len(indexes))
		}
		for i, line := range lines {
			index, err := strconv.Atoi(indexes[i])
			switch {
			case err != nil || index <= previous || index >= len(log) || taken[index]:
				t.Fatalf("submitter %d printed %q after %d, for a log of %d", s, indexes[i], previous, len(log))
			case log[index] != line:
				t.Fatalf("entry %d is %.80q, want %.80q", index, log[index], line)
			}
			taken[index], previous = true, index
		}
	}
	if len(taken) != len(log) {
		t.Fatalf("%d lines were sent, and the log has %d", len(taken), len(log))
	}
}
