//go:build linux

package acceptance

import (
	"fmt"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// sourceLines returns real text, with its many empty and repeated lines.
func sourceLines(t *testing.T, count int) (lines []string) {
	t.Helper()
	root, err := exec.Command("go", "env", "GOROOT").Output()
	require.NoError(t, err)
	files, err := filepath.Glob(filepath.Join(strings.TrimSpace(string(root)), "src", "runtime", "*.go"))
	require.NoError(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		lines = append(lines, strings.Split(string(text), "\n")...)
		if len(lines) >= count {
			return lines[:count]
		}
	}
	t.Fatalf("Go's runtime has only %d lines", len(lines))
	return nil
}

func TestThreeSubmittersOrderARealFile(t *testing.T) {
	const each = 35_000
	parts := slices.Collect(slices.Chunk(sourceLines(t, 3*each), each))
	for _, nodes := range []int{3, 5} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			c := harness.New(t, harness.Options{Nodes: nodes})
			c.Start()
			var submitters []*harness.Process
			for _, part := range parts {
				submitters = append(submitters, submitLines(c, part))
			}
			var printed []string
			for _, p := range submitters {
				printed = append(printed, p.Succeed())
			}
			wantPlaced(t, messages(t, c.SameLog(), 0), parts, printed)
		})
	}
}

// One cluster goes through all subsets, so most of them hold members that missed
// what the last one ordered.
func TestAnyMajorityOrdersAlone(t *testing.T) {
	for _, nodes := range []int{3, 5} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := harness.New(t, harness.Options{Nodes: nodes})
			var sent [][]string
			var printed []string
			for subset := range uint(1) << nodes {
				if bits.OnesCount(subset) != nodes/2+1 {
					continue
				}
				var members []int
				for i := range nodes {
					if subset>>i&1 == 1 {
						members = append(members, i+1)
					}
				}
				c.Start(members...)
				lines := []string{fmt.Sprint("ordered by ", members)}
				sent, printed = append(sent, lines), append(printed, submitLines(c, lines).Succeed())
				for _, member := range members {
					c.Node(member).Stop()
				}
			}
			c.Start()
			wantPlaced(t, messages(t, c.SameLog(), 0), sent, printed)
		})
	}
}

func TestAMinorityTimesOut(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	c.Start(2)
	r := c.Command(nil, "submit", "--timeout", "2s", "alone").Fail("outcome is unknown", "member 1", "member 3")
	if r.Stdout != "" {
		t.Errorf("one member of three acknowledged %q", r.Stdout)
	}
	t.Log(r.Stderr)
}

func TestAnIdleClusterLeavesItsTPMsAlone(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	watched := c.Nodes
	answered := func() (bytes int64) {
		for _, n := range watched {
			bytes += n.TPM.Answered()
		}
		return bytes
	}
	// The window is eight of the members' timeouts.
	idle := func() bool {
		before := answered()
		c.Must("status")
		c.Must("log")
		time.Sleep(2 * time.Second)
		return answered() == before
	}
	c.Start()
	c.Converge()
	before := answered()
	c.Must("submit", "work")
	c.Converge()
	if answered() == before {
		t.Fatal("the measure missed the signatures of a message")
	}
	// A late vote may fall in the first window.
	if settled := idle(); !settled && !idle() {
		t.Error("the TPMs of an idle cluster answer commands")
	}
	// Member 3's own swtpm may write about the connection that it loses.
	watched = c.Nodes[:2]
	c.Node(3).Kill()
	if !idle() {
		t.Error("the TPMs of an idle cluster answer commands while a member is down")
	}
}

func TestOperatorsAgree(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	// agree has member i propose values[i-1], unless that is empty.
	agree := func(protocol, name string, values ...string) (decision string) {
		t.Helper()
		var operators []*harness.Process
		for i, value := range values {
			if value != "" {
				operators = append(operators, harness.Start(t, nil, "agree", "--config", c.Nodes[i].Config, "--protocol", protocol, name, value))
			}
		}
		decision = operators[0].Succeed()
		for _, p := range operators[1:] {
			if other := p.Succeed(); other != decision {
				t.Fatalf("%s was decided as %q and as %q", name, decision, other)
			}
		}
		return strings.TrimSuffix(decision, "\n")
	}
	proposals := map[string][]string{"mr": {"red", "green", "blue"}, "bo": {"0", "1", "1"}}
	decided := map[[2]string]string{}
	decide := func(name string, operators int) {
		for protocol, values := range proposals {
			decision := agree(protocol, protocol+name, values[:operators]...)
			if !slices.Contains(values[:operators], decision) {
				t.Fatalf("%s decided %q, which nobody proposed", protocol, decision)
			}
			decided[[2]string{protocol, protocol + name}] = decision
		}
	}
	c.Start()
	decide("-all", 3)
	c.Node(3).Kill()
	decide("-one-down", 2)

	c.Node(1).Kill()
	c.Node(2).Kill()
	c.Start()
	for agreement, decision := range decided {
		contrary := "0"
		if decision == "0" {
			contrary = "1"
		}
		if again := agree(agreement[0], agreement[1], contrary, contrary, contrary); again != decision {
			t.Errorf("%s was %q, and after a restart is %q", agreement[1], decision, again)
		}
	}
	decide("-restarted", 3)
}
