//go:build linux

package accidents_test

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// metric returns one of a member's metrics that has no labels.
func metric(t *testing.T, c *harness.Cluster, member int, name string) float64 {
	t.Helper()
	// A transport of its own takes no proxy from the environment.
	web := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	url := fmt.Sprintf("http://127.0.0.1:%d/metrics", c.BasePort+setup.MonitorOffset+member-1)
	response, err := web.Do(require.Value(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)))
	require.NoError(t, err)
	defer response.Body.Close()
	_, rest, _ := strings.Cut(string(require.Value(io.ReadAll(response.Body))), "\n"+name+" ")
	value, _, _ := strings.Cut(rest, "\n")
	return require.Value(strconv.ParseFloat(value, 64))
}
