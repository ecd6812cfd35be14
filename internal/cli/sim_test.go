package cli

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/catalog"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestSim(t *testing.T) {
	for _, c := range []struct {
		args           string
		status         int
		stdout, stderr string
	}{
		{"mr2fbc --seeds 50", 0, "mr2fbc: 50 of 50 seeds passed\n", ""},
		{"bo2fbc --nodes 4 --adversary mute --seed 0", 0, "1 of 1 seeds passed", ""},
		{"rbcast --seed 3 --trace", 0, "sequenceDiagram\n    participant p1 as member 1", "1 of 1 seeds passed"},
		{"rbcast --seeds 5 --counts", 0, "  pull\n", ""},
		{"--help", 0, "false-holdings", ""},
		{"", 2, "", "missing PROTOCOL"},
		{"raft", 2, "", "choose from rbcast, mr2fbc"},
		{"mr2fbc --adversary kind", 2, "", "choose from none, mute"},
		{"mr2fbc --nodes 0", 2, "", "--nodes is 0"},
		{"mr2fbc --nodes 32", 2, "", "choose from 1 to 31"},
		{"mr2fbc --seeds 0", 2, "", "give 1 or more"},
		{"mr2fbc --seeds 2 --seed 1", 2, "", "leave out --seeds"},
		{"mr2fbc --from 18446744073709551615", 2, "", "lower --from"},
	} {
		var stdout, stderr bytes.Buffer
		status := Run(t.Context(), strings.Fields("sim "+c.args), nil, &stdout, &stderr)
		if status != c.status || !strings.Contains(stdout.String(), c.stdout) || !strings.Contains(stderr.String(), c.stderr) {
			t.Errorf("pawl sim %s: status %d\nstdout: %.300s\nstderr: %s", c.args, status, &stdout, &stderr)
		}
	}
}

func TestSimNamesTheFirstViolation(t *testing.T) {
	broken := sim.Scenario{Name: "broken", Adversaries: []string{"mute"}, Sizes: []int{3}, Play: func(w *sim.World) {
		if w.Seed >= 7 {
			w.Fail("MVC2", "two decisions")
		}
	}}
	var stdout bytes.Buffer
	cmd := &cobra.Command{}
	cmd.SetOut(&stdout)
	cmd.SetContext(t.Context())
	err := (&simFlags{seeds: 100}).run(cmd, broken)
	const want = "seed 7: MVC2 violated: two decisions\nreplay it with: pawl sim broken --nodes 3 --adversary mute --seed 7 --trace"
	if err == nil || err.Error() != want || stdout.String() != "broken: seed 7 failed\n" {
		t.Errorf("got %v, and on stdout %q", err, &stdout)
	}
}

func TestSimReplayLineRepeatsTheViolation(t *testing.T) {
	scenarios := catalog.All()
	for i := range scenarios {
		scenarios[i].Play = func(w *sim.World) {
			if w.Seed >= 7 {
				w.Fail("MVC2", "%d members against %s drew %d", w.Nodes, w.Adversary, w.Rand.Uint64())
			}
		}
	}
	run := func(args ...string) error {
		cmd := newSimCommand(scenarios)
		cmd.SetArgs(args)
		cmd.SetOut(io.Discard)
		cmd.SetErr(io.Discard)
		return cmd.ExecuteContext(t.Context())
	}
	for _, s := range scenarios {
		found := run(s.Name)
		line := require.Advice(t, found, "replay it with: pawl sim (.*)")[0]
		if again := run(strings.Fields(line)...); again == nil || again.Error() != found.Error() {
			t.Errorf("the search gave %q, and its replay %v", found, again)
		}
	}
}
