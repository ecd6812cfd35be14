//go:build linux

package operations_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestMonitorFollowsTheCluster(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	one := c.Monitor(1)
	expect := func(path string, status int, phrase string) {
		t.Helper()
		require.Eventually(t, fmt.Sprintf("%s to give %d and %q", path, status, phrase), func() bool {
			got, body := one.Get(t, path)
			return got == status && strings.Contains(body, phrase)
		})
	}
	grown := func(series string) {
		t.Helper()
		require.Eventually(t, series+" to grow", func() bool { return one.Value(t, series) > 0 })
	}

	c.Start(1)
	expect("/healthz", http.StatusOK, "ok")
	expect("/readyz", http.StatusServiceUnavailable, "waiting for members: it has links to 0 other members")
	expect("/debug/pprof/heap", http.StatusNotFound, "profiling")
	one.Await(t, "pawl_spare_members", -1)

	c.Start()
	c.Converge()
	expect("/readyz", http.StatusOK, "ordering")
	c.Must("submit", "a", "b", "c")
	for _, series := range []string{"pawl_ordered_messages_total", "pawl_log_entries", "pawl_log_cosigned_entries"} {
		one.Await(t, series, 3)
	}
	one.Await(t, `pawl_peer_lag_instances{peer="3"}`, 0)

	// One of three instances in a row has the dead member as its first coordinator.
	c.Node(3).Kill()
	for range 3 {
		c.Must("submit", "more")
	}
	one.Await(t, `pawl_link_up{peer="3"}`, 0)
	one.Await(t, `pawl_peer_suspected{peer="3"}`, 1)
	one.Await(t, "pawl_spare_members", 0)
	for _, series := range []string{
		`pawl_suspicions_total{peer="3"}`, `pawl_link_sent_bytes_total{peer="2"}`, `pawl_link_received_bytes_total{peer="2"}`,
		"pawl_disk_sync_seconds_sum", "pawl_wormhole_sign_seconds_sum",
	} {
		grown(series)
	}
	require.Eventually(t, "a second round to show", func() bool {
		return one.Value(t, "pawl_instance_rounds_sum") > one.Value(t, "pawl_instance_rounds_count")
	})
	require.Eventually(t, "a flash write for each signature", func() bool {
		return one.Value(t, "pawl_wormhole_flash_writes_total") == one.Value(t, "pawl_wormhole_sign_seconds_count")
	})

	c.Node(1).TPM.Kill()
	late := c.Command(nil, "submit", "--timeout", require.Patience.String(), "late")
	expect("/readyz", http.StatusServiceUnavailable, "waiting for its wormhole")
	grown("pawl_wormhole_failures_total")
	expect("/healthz", http.StatusOK, "ok")
	c.Node(1).TPM.PowerOn()
	late.Succeed()
	expect("/readyz", http.StatusOK, "ordering")
}

func TestTakenMonitorPortIsReported(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true})
	c.Start(1)
	c.Node(2).Flags = []string{"--monitor", string(c.Monitor(1))}
	c.Node(2).Launch().Fail("address already in use", `set "monitor" to a free address`)
}

func TestPromtoolAndTheConfigsAgreeWithTheMetrics(t *testing.T) {
	t.Parallel()
	promtool := need(t, "promtool", checkout+"/bin/promtool")
	check := func(stdin string, args ...string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), promtool, args...)
		cmd.Stdin = strings.NewReader(stdin)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", cmd, err, out)
		}
	}
	c := harness.New(t, harness.Options{Soft: true})
	c.Start()
	c.Must("submit", "hello")
	c.Monitor(1).Await(t, "pawl_spare_members", 1)
	_, live := c.Monitor(1).Get(t, "/metrics")
	check(live, "check", "metrics")
	check("", "check", "rules", checkout+"/configs/alerts.yaml")
	check("", "test", "rules", "testdata/alerts_test.yaml")

	panels := filepath.Join(t.TempDir(), "panels.yaml")
	write(t, panels, dashboardAsRules(t))
	check("", "check", "rules", panels)

	names, manual := regexp.MustCompile(`\b(pawl|process|go)_[a-z]\w+`), read(checkout+"/docs/operations.md")
	for _, file := range []string{"configs/alerts.yaml", "configs/dashboard.json", "docs/operations.md"} {
		for _, name := range names.FindAllString(read(filepath.Join(checkout, file)), -1) {
			if !strings.Contains(live, "\n"+name+" ") && !strings.Contains(live, "\n"+name+"{") && !strings.Contains(live, "# TYPE "+name+" ") {
				t.Errorf("%s names %s, which no member exports", file, name)
			}
		}
	}
	for _, match := range regexp.MustCompile(`(?:# TYPE |alert: )(pawl_\w+|Pawl\w+)`).FindAllStringSubmatch(live+read(checkout+"/configs/alerts.yaml"), -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("docs/operations.md leaves out %s", match[1])
		}
	}
}

// dashboardAsRules puts the panels' queries where promtool will parse them.
func dashboardAsRules(t *testing.T) string {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	if err := json.Unmarshal([]byte(read(checkout+"/configs/dashboard.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has %d panels: %v", len(dashboard.Panels), err)
	}
	var rules strings.Builder
	rules.WriteString("groups:\n- name: panels\n  rules:\n")
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			fmt.Fprintf(&rules, "  - {record: panel%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	return rules.String()
}
