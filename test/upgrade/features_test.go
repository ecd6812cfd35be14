//go:build linux

package upgrade

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const lacksCount = "run a build that supports feature count"

func TestSwitchAFeatureOnUnderLoad(t *testing.T) {
	t.Parallel()
	c := startCluster(t, allReleased, pruning...)
	l := startLoad(c)
	stopCommands := c.startCommands()
	c.run(released, "kv", "put", "stage", "made")
	c.switchTo(counting, 1)
	c.switchTo(counting, 2)
	c.refused("feature count is missing on member 3", "member", "features", "--on", "count")
	c.refused("no member reports feature cuont", "member", "features", "--on", "cuont")
	c.says([]string{"count    off    1, 2          3"}, "member", "features")

	// With member 2 down, a result and a pruned snapshot each need the same bytes from
	// the released member and the new one.
	careless := c.switchWithSupportOf(1, 2)
	c.Node(2).Stop()
	c.refused("member 2 does not answer", "member", "features", "--on", "count")
	if err := c.admin().ApplyChange(t.Context(), careless); !errors.Is(err, client.ErrChangeRefused) {
		t.Fatalf("a switch without member 3's support: %v", err)
	}
	c.Node(1).AwaitLog("member 3 has not signed its support")
	c.awaitPruning()

	// Member 2 has signed, so that switch could still be ordered.
	current.start(t, "run", "--config", c.Node(2).Config).Fail("has promised the admins", lacksCount)
	released.start(t, "run", "--config", c.Node(2).Config).Fail("membership")
	c.Start(2)
	c.Converge()

	c.switchTo(counting, 3)
	c.says([]string{"All members support feature count"}, "status")
	c.wantMetric(1, `pawl_feature{feature="count"} 0`)
	proposal := filepath.Join(t.TempDir(), "count.json")
	c.run(current, "member", "features", "--on", "count", "--propose", proposal)
	c.run(current, "member", "approve", "--yes", proposal)
	c.run(current, "member", "apply", proposal)
	c.Converge()
	from := c.switchedFrom()
	c.says([]string{"The cluster has feature count on.", "runs on members 1, 2, 3."}, "status")
	c.says([]string{`"features_on":["count"],"features_available":[]`, `"halted":false`}, "status", "--json")
	c.wantMetric(1, `pawl_feature{feature="count"} 1`)
	c.refused("is on already", "member", "features", "--on", "count")

	// The released program follows the new roster, and can still change it.
	c.run(released, "member", "clients", "--open", "readers")
	c.transfer(l, transfer{from: 1, to: 3, startAs: counting, other: 2})
	stopCommands()
	c.Node(1).Stop()
	c.wantCount(l, from)
	l.checkCopies()
	for _, proof := range takeProofs(c, l) {
		released.start(t, "verify", "--cluster", c.File, proof.receipt).Succeed()
	}

	// No older build takes the folder, not even after the released program's advice.
	n := c.Node(1)
	current.start(t, "run", "--config", n.Config).Fail(lacksCount)
	released.start(t, "run", "--config", n.Config).Fail("remove it while the other members are ordering")
	require.NoError(t, os.Remove(filepath.Join(n.Data, "membership")))
	released.start(t, "run", "--config", n.Config).Fail("version 2, where this release reads 1")
	n.Start()
	c.Converge()

	// Nor does the released program get past a snapshot that it has fetched.
	n.Stop()
	require.NoError(t, os.RemoveAll(n.Data))
	released.start(t, "run", "--config", n.Config).Fail("fetching their snapshot", "version 2, where this release reads 1")
	n.Start()
	c.Converge()
}

func TestNewcomerWithoutAFeature(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{counting, counting, counting})
	c.run(current, "member", "features", "--on", "count")

	dir := filepath.Join(t.TempDir(), "node")
	n := harness.NewNode(t, 3, filepath.Join(dir, "node.yaml"))
	n.Flags, n.TPM = []string{"--monitor", "off"}, harness.NewTPM(t)
	address := fmt.Sprint("127.0.0.1:", c.BasePort+90)
	released.start(t, "enrol", "create", "--dir", dir, "--member", "3", "--address", address, "--tpm", n.TPM.Address()).Succeed()
	c.Node(3).Stop()
	replace := harness.Spawn(t, c.command(current, "member", "replace", "--unattested", filepath.Join(dir, "member.json"), "--out", filepath.Join(dir, "cluster.yaml")))
	replace.Succeed()
	if !strings.Contains(replace.Stderr(), "The program of member 3 must support feature count") {
		t.Errorf("replace gives no warning:\n%s", replace.Stderr())
	}
	c.Nodes[2] = n

	// The released program cannot know, so the others keep the log from it.
	n.Program = released.path(t)
	n.Start()
	for _, member := range []int{1, 2} {
		c.Node(member).AwaitLog("member 3 runs a release that lacks feature count")
	}
	c.run(released, "kv", "put", "a", "b")
	c.says([]string{"cannot take another failure", "lacks feature count, so it cannot take part: upgrade it"}, "status")
	if s := c.StatusOf(3); !s.Reachable || s.Size > 0 {
		t.Errorf("the released member says %+v", s)
	}
	n.Stop()

	n.Program = current.path(t)
	n.Launch().Fail(lacksCount)
	n.Launch().Fail(lacksCount)

	n.Program = counting.path(t)
	n.Start()
	c.Converge()
	c.Node(1).Stop()
	if got := c.run(released, "kv", "get", "commands"); got != "2\n" {
		t.Errorf("the count is %q, want 2", got)
	}
}

func TestNewClusterStartsWithItsFeatures(t *testing.T) {
	t.Parallel()
	c := mixedCluster{Cluster: harness.New(t, harness.Options{Soft: true, Init: []string{"--features", "count"}}), t: t}
	for _, n := range c.Nodes {
		n.Program = counting.path(t)
	}
	c.Start()
	if got := c.run(released, "kv", "get", "commands"); got != "1\n" {
		t.Errorf("the first command counts %q", got)
	}
	c.Converge()
	var report struct{ Features []map[string]json.RawMessage }
	require.NoError(t, json.Unmarshal([]byte(c.run(current, "member", "features", "--json")), &report))
	want := map[string]json.RawMessage{"name": []byte(`"count"`), "on": []byte("true"), "supported_by": []byte("[1,2,3]"), "lacked_by": []byte("[]")}
	if len(report.Features) != 1 || !reflect.DeepEqual(report.Features[0], want) {
		t.Errorf("the features are %s", report.Features)
	}

	n := c.Node(1)
	n.Stop()
	current.start(t, "run", "--config", n.Config).Fail("lacks a feature that the cluster was made with")
	released.start(t, "run", "--config", n.Config).Fail("membership")
}

// refused requires a command of the current program to fail with a phrase.
func (c mixedCluster) refused(phrase string, args ...string) {
	c.t.Helper()
	harness.Spawn(c.t, c.command(current, args...)).Fail(phrase)
}

// says requires a command of the current program to print the phrases. A member's status
// may trail its state, so it is given time.
func (c mixedCluster) says(phrases []string, args ...string) {
	c.t.Helper()
	for _, phrase := range phrases {
		require.Eventually(c.t, fmt.Sprintf("%v to print %q", args, phrase), func() bool {
			return strings.Contains(harness.Spawn(c.t, c.command(current, args...)).Wait().Stdout, phrase)
		})
	}
}

func (c mixedCluster) wantMetric(member int, line string) {
	c.t.Helper()
	if _, page := c.Monitor(member).Get(c.t, "/metrics"); !strings.Contains(page, line+"\n") {
		c.t.Errorf("member %d has no metric %s", member, line)
	}
}

func (c mixedCluster) adminKey() string { return setup.Layout{Dir: c.Dir}.AdminKey() }

func (c mixedCluster) admin() *client.Client {
	return clustertest.OpenClient(c.t, c.File, c.adminKey())
}

// switchWithSupportOf returns an approved switch that only some members have signed.
func (c mixedCluster) switchWithSupportOf(members ...int) []byte {
	c.t.Helper()
	change := roster.Change{Op: roster.Switch, Features: feature.Set{"count"}, Support: roster.Signatures{}}
	change.Approve(require.Value(cluster.Load(c.File)).ID, require.Value(cluster.LoadKey(c.adminKey())))
	for _, member := range members {
		signature, err := c.admin().Support(c.t.Context(), member, change.Bytes())
		require.NoError(c.t, err)
		change.Support[member] = signature
	}
	return change.Bytes()
}

// startCommands keeps the application busy, so that commands surround the switch.
func (c mixedCluster) startCommands() (stop func()) {
	ctx, stopping := context.WithCancel(context.Background())
	writer, ended := c.Client(), make(chan error, 1)
	go func() {
		var err error
		for i := 0; ctx.Err() == nil && err == nil; i++ {
			err = writer.KV().Put(c.t.Context(), "load", fmt.Append(nil, i))
		}
		ended <- err
	}()
	return func() {
		c.t.Helper()
		stopping()
		require.NoError(c.t, <-ended)
	}
}

var switchedOn = regexp.MustCompile(`switched on feature count from index (\d+)`)

// switchedFrom returns the index from which the feature holds, by every member's log.
func (c mixedCluster) switchedFrom() int {
	c.t.Helper()
	indexes := map[string]bool{}
	index := ""
	for _, n := range c.Nodes {
		n.AwaitLog("switched on feature count")
		index = switchedOn.FindStringSubmatch(n.Stderr())[1]
		indexes[index] = true
	}
	if len(indexes) != 1 {
		c.t.Fatalf("the members switched at %v", indexes)
	}
	return require.Value(strconv.Atoi(index))
}

// wantCount requires the application to have counted just the commands from an index on.
func (c mixedCluster) wantCount(l *load, from int) {
	c.t.Helper()
	got := c.run(released, "kv", "get", "commands")
	l.pause(func(log []string) {
		commands := 0
		for _, line := range log[from:] {
			if require.Value(parseEntry(line)).Kind == "command" {
				commands++
			}
		}
		if got != fmt.Sprintln(commands) {
			c.t.Errorf("the application has counted %q, and the log has %d commands from index %d", got, commands, from)
		}
	})
}
