//go:build linux

package harness

import (
	"context"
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
	status, body, err := m.fetch(t.Context(), path)
	require.NoError(t, err)
	return status, body
}

// Value returns one series, named as /metrics prints it.
func (m Monitor) Value(t *testing.T, series string) float64 {
	t.Helper()
	_, page := m.Get(t, "/metrics")
	return valueIn(t, page, series)
}

// Await waits until a series has a value. A node that is short of processor time drops
// a request that has outlasted the monitor's deadline, so Await asks again after an error.
func (m Monitor) Await(t *testing.T, series string, want float64) {
	t.Helper()
	require.Eventually(t, series+" to be "+strconv.FormatFloat(want, 'f', -1, 64), func() bool {
		_, page, err := m.fetch(t.Context(), "/metrics")
		if err != nil {
			t.Log(err)
			return false
		}
		return valueIn(t, page, series) == want
	})
}

func (m Monitor) fetch(ctx context.Context, path string) (status int, body string, err error) {
	// A transport of its own takes no proxy from the environment.
	c := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: require.Patience}
	response, err := c.Do(require.Value(http.NewRequestWithContext(ctx, http.MethodGet, "http://"+string(m)+path, nil)))
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	return response.StatusCode, string(page), err
}

func valueIn(t *testing.T, page, series string) float64 {
	t.Helper()
	for line := range strings.Lines(page) {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return require.Value(strconv.ParseFloat(strings.TrimSpace(value), 64))
		}
	}
	t.Fatalf("no %s in\n%s", series, page)
	return 0
}
