//go:build linux

package accidents_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// flawedCluster starts one member for each flaw. It takes a snapshot every few commands.
func flawedCluster(t *testing.T, flaws []string, initFlags ...string) *harness.Cluster {
	t.Helper()
	c := harness.New(t, harness.Options{Nodes: len(flaws), Soft: true, Init: append(initFlags, "--snapshot-interval", "64KiB")})
	for i, flaw := range flaws {
		c.Nodes[i].SetFlaw(flaw)
	}
	c.Start()
	c.Converge()
	return c
}

// mendState follows the advice, and leaves the member with that flaw.
func mendState(t *testing.T, n *harness.Node, flaw string, flags ...string) {
	t.Helper()
	n.Stop()
	n.SetFlaw(flaw)
	harness.Must(t, append([]string{"mend", "--config", n.Config}, flags...)...)
	n.Start()
	n.AwaitLog("state is mended")
}

// awaitStatus waits until `pawl status` prints all the phrases, and returns its text.
func awaitStatus(t *testing.T, c *harness.Cluster, phrases ...string) (text string) {
	t.Helper()
	require.Eventually(t, fmt.Sprintf("status to say %q", phrases), func() bool {
		text = c.Command(nil, "status").Wait().Stdout
		return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(text, phrase) })
	})
	return text
}

// awaitPage waits until a page of a member's monitor has all the phrases.
func awaitPage(t *testing.T, c *harness.Cluster, member int, path string, code int, phrases ...string) {
	t.Helper()
	require.Eventually(t, fmt.Sprintf("member %d's %s to give %d and %q", member, path, code, phrases), func() bool {
		status, page := c.Monitor(member).Get(t, path)
		return status == code && !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(page, phrase) })
	})
}

// requireOneState requires equal states, and that nothing is left of any finding.
func requireOneState(t *testing.T, c *harness.Cluster) {
	t.Helper()
	c.SameState()
	c.Converge()
	require.Eventually(t, "the findings to be gone", func() bool {
		text := c.Must("status")
		files := require.Value(filepath.Glob(filepath.Join(c.Dir, "*", "data", "divergence")))
		return len(files) == 0 && !strings.Contains(text, "state") && !strings.Contains(text, "deterministic")
	})
}

func TestAMemberWithAWrongApplicationSaysSoAndIsMended(t *testing.T) {
	t.Parallel()
	for name, scene := range map[string]struct {
		flaw  string
		flags []string
	}{
		"keeping every message": {flaw: "!"},
		"pruning":               {flaw: "!", flags: []string{"--retain", "5"}},
		// Its snapshots are so long that it takes them after other instances than its peers.
		"drifting": {flaw: strings.Repeat("!", 9000)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := flawedCluster(t, []string{"", "", scene.flaw}, scene.flags...)
			wrong := c.Node(3)
			c.Put(40)
			wrong.AwaitLog("this member's state has diverged: members 1, 2 signed another")
			awaitStatus(t, c, "can order, but cannot take another failure", "3       diverged", "run `pawl mend`")
			var report struct{ Diverged []int }
			require.NoError(t, json.Unmarshal([]byte(c.Must("status", "--json")), &report))
			if !slices.Equal(report.Diverged, []int{3}) {
				t.Errorf("status --json lists %v as diverged", report.Diverged)
			}
			awaitPage(t, c, 3, "/readyz", http.StatusServiceUnavailable, "diverged: ")
			awaitPage(t, c, 3, "/metrics", http.StatusOK, `pawl_state{state="diverged"} 1`, `pawl_state_finding{finding="diverged"} 1`)
			awaitPage(t, c, 1, "/metrics", http.StatusOK, `pawl_peer_state_differs{peer="3"} 1`, `pawl_peer_state_differs{peer="2"} 0`, "pawl_spare_members 0")

			harness.Start(t, nil, "mend", wrong.Data).Fail("stop its node first")
			wrong.Stop()
			wrong.Start()
			wrong.AwaitLog("as was found before this start")
			awaitStatus(t, c, "3       diverged")

			// The peers supply the evidence for a finding that is lost.
			wrong.Stop()
			require.NoError(t, os.WriteFile(filepath.Join(wrong.Data, divergence.File), []byte("damaged"), 0o600))
			harness.Start(t, nil, "check", wrong.Data).Fail()
			wrong.Start()
			wrong.AwaitLog("compares its state with the others' afresh")
			c.Put(20)
			wrong.AwaitLog("this member's state has diverged")

			// To mend it without correcting the application helps until the next snapshot.
			mendState(t, wrong, scene.flaw)
			c.Put(40)
			wrong.AwaitLog("this member's state has diverged")
			if times := strings.Count(wrong.Stderr(), "state is mended"); times != 1 {
				t.Errorf("one request mended it %d times", times)
			}

			mendState(t, wrong, "")
			requireOneState(t, c)
			awaitStatus(t, c, "can take 1 more failure")
			if scene.flags == nil {
				c.SameLog("--from", "0")
			}

			// Every result now takes the mended member's word.
			c.Node(1).Stop()
			harness.Start(t, nil, "mend", c.Node(1).Data).Fail("has not found its state to differ")
			c.Must("kv", "get", "key0")
			wrong.Stop()
			harness.Must(t, "check", wrong.Data)
			for _, n := range c.Nodes[:2] {
				if strings.Contains(n.Log(), "level=ERROR") {
					t.Errorf("member %d, which was right all along, raised an alarm", n.Number)
				}
			}
		})
	}
}

// With one member down and one diverged, no snapshot is vouched for, and no result either.
func TestADivergedMemberIsMendedWithoutAPeersSnapshot(t *testing.T) {
	t.Parallel()
	c := flawedCluster(t, []string{"", "", "!"})
	wrong := c.Node(3)
	c.Put(20)
	wrong.AwaitLog("this member's state has diverged")
	c.Node(1).Stop()
	c.Command(nil, "kv", "put", "key", "value", "--timeout", "1s").Fail()
	for range 8 {
		c.Must("submit", strings.Repeat("x", 100<<10))
	}

	awaitStatus(t, c, "The cluster cannot order")

	wrong.Stop()
	wrong.SetFlaw("")
	harness.Must(t, "mend", wrong.Data)
	wrong.Start()
	awaitStatus(t, c, "run `pawl mend --replay`")
	mendState(t, wrong, "", "--replay")
	requireOneState(t, c)
	c.SameLog("--from", "0")
}

func TestAnApplicationThatIsNotDeterministicIsNamed(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"keeping every message": nil, "pruning": {"--retain", "5"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := flawedCluster(t, []string{"", "", ""}, flags...)
			c.Put(30)
			for _, n := range c.Nodes {
				n.Stop()
				n.SetFlaw(strings.Repeat("?", n.Number))
				n.Start()
			}
			c.Put(30)
			for _, n := range c.Nodes {
				n.AwaitLog("the application is not deterministic, or the members run different versions of it")
				awaitPage(t, c, n.Number, "/metrics", http.StatusOK, `pawl_state_finding{finding="split"} 1`)
			}
			// Nobody is known to be wrong, and what the members answer alike is still answered.
			if text := awaitStatus(t, c, "can take 1 more failure", "The application is not deterministic"); strings.Contains(text, "diverged") {
				t.Errorf("status blames a member:\n%s", text)
			}
			c.Put(1)

			for _, n := range c.Nodes {
				mendState(t, n, "")
			}
			requireOneState(t, c)
			ctx, cancel := context.WithTimeout(t.Context(), require.Patience)
			defer cancel()
			if value := require.Value(c.Client().KV().Get(ctx, "key1")); strings.Contains(string(value), "?") {
				t.Error("a value has kept a flaw")
			}
		})
	}
}

// Two members have f = 0, so each vouches for its own state, and the operator has to choose.
func TestTwoMembersWithTwoStates(t *testing.T) {
	t.Parallel()
	c := flawedCluster(t, []string{"", "!"})
	c.Put(20)
	awaitStatus(t, c, "The application is not deterministic", "member 1 signed another state", "member 2 signed another state", "on one side only")
	c.Node(2).Stop()
	harness.Start(t, nil, "mend", "--replay", c.Node(2).Data).Fail("leave out --replay")
	c.Node(2).Start()
	mendState(t, c.Node(2), "")
	requireOneState(t, c)
	c.SameLog("--from", "0")
}
