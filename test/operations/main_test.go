//go:build linux

// Package operations_test checks what an operator relies on: metrics, health
// checks, the systemd units, and a member's conduct in a crowd.
package operations_test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const checkout = "../.."

func TestMain(m *testing.M) { harness.Main(m) }

func read(path string) string { return string(require.Value(os.ReadFile(path))) }

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// need returns the first of the programs that exists.
func need(t *testing.T, programs ...string) string {
	t.Helper()
	for _, program := range programs {
		if path, err := exec.LookPath(program); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing and CI is set; run make test-needs", programs[0])
	}
	t.Skipf("%s is missing; run make test-needs", programs[0])
	return ""
}

// monitor is the HOST:PORT of a node's monitor.
type monitor string

func (m monitor) get(t *testing.T, path string) (status int, body string) {
	t.Helper()
	// A transport of its own takes no proxy from the environment.
	c := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: require.Patience}
	response, err := c.Do(require.Value(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+string(m)+path, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, string(require.Value(io.ReadAll(response.Body)))
}

// value returns one series, named as /metrics prints it.
func (m monitor) value(t *testing.T, series string) float64 {
	t.Helper()
	_, text := m.get(t, "/metrics")
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return require.Value(strconv.ParseFloat(strings.TrimSpace(value), 64))
		}
	}
	t.Fatalf("no %s in\n%s", series, text)
	return 0
}

func (m monitor) await(t *testing.T, series string, want float64) {
	t.Helper()
	require.Eventually(t, series+" to be "+strconv.FormatFloat(want, 'f', -1, 64), func() bool { return m.value(t, series) == want })
}
