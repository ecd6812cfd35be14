package cluster

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Package test/manual reaches the same id by the page's steps.
func TestClientProtocolPageGivesItsExampleTheRightID(t *testing.T) {
	page := string(require.Value(os.ReadFile("../../docs/client-protocol.md")))
	_, file, _ := strings.Cut(page, "```yaml\n")
	file, _, _ = strings.Cut(file, "```")
	c, err := Parse("cluster.yaml", file)
	require.NoError(t, err)
	if line := fmt.Sprintf("# id %x\n", c.ID); !strings.Contains(file, line) {
		t.Errorf("the example lacks the line\n%s", line)
	}
}
