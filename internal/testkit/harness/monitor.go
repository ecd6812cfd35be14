//go:build linux

package harness

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Monitor is the HOST:PORT of a node's monitor.
type Monitor string

// Monitor returns the monitor that init has given a member.
func (c *Cluster) Monitor(member int) Monitor {
	return Monitor(fmt.Sprint("127.0.0.1:", c.BasePort+setup.MonitorOffset+member-1))
}

// Get fetches one page.
func (m Monitor) Get(t *testing.T, path string) (status int, body string) {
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

// Value returns one series, named as /metrics prints it.
func (m Monitor) Value(t *testing.T, series string) float64 {
	t.Helper()
	_, text := m.Get(t, "/metrics")
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return require.Value(strconv.ParseFloat(strings.TrimSpace(value), 64))
		}
	}
	t.Fatalf("no %s in\n%s", series, text)
	return 0
}

// Await waits until a series has a value.
func (m Monitor) Await(t *testing.T, series string, want float64) {
	t.Helper()
	require.Eventually(t, series+" to be "+strconv.FormatFloat(want, 'f', -1, 64), func() bool { return m.Value(t, series) == want })
}
