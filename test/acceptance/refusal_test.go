//go:build linux

package acceptance

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func file(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "message")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestMistakesAreRefusedAndLoseNothing(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	c.Start()
	largest := make([]byte, 1<<20)
	_, _ = rand.Read(largest)
	want := []string{"", "\x00\xff\r\n\x1b[2J\n", string(largest)}
	for _, message := range want {
		c.Must("submit", "--file", file(t, message))
	}

	one, three := c.Node(1), c.Node(3)
	refused := func(args []string, phrases ...string) {
		t.Helper()
		t.Log(strings.TrimSpace(harness.Start(t, nil, args...).Fail(phrases...).Stderr))
	}
	run := func(n *harness.Node, flags ...string) []string {
		return append([]string{"run", "--config", n.Config}, flags...)
	}
	stranger := filepath.Join(t.TempDir(), "stranger.key")
	harness.Must(t, "key", "new", stranger)

	refused([]string{"submit", "--cluster", c.File, "--file", file(t, string(largest)+"x")}, "1 MiB")
	refused([]string{"submit", "--cluster", c.File, "--key", stranger, "intrusion"}, "writers")
	refused([]string{"init", "--dir", c.Dir}, c.Dir)
	refused(run(one), one.Data, "another process")
	refused(run(one, "--data", t.TempDir(), "--listen", fmt.Sprint("127.0.0.1:", c.BasePort+90)), "wormhole", "another process")
	three.Stop()
	refused(run(three, "--listen", fmt.Sprint("127.0.0.1:", c.BasePort)), fmt.Sprint(c.BasePort), "in use")
	refused(run(three, "--key", stranger), "key")
	refused(run(three, "--wormhole-address", harness.NewTPM(t).Address()), "TPM")
	three.TPM.Kill()
	refused(run(three), "TPM", strings.TrimPrefix(three.TPM.Address(), "unix:"))

	// The two members that were the target of mistakes must carry the cluster alone.
	three.TPM.PowerOn()
	three.Start()
	c.Node(2).Stop()
	c.Must("submit", "afterwards")
	c.Start()
	if got := messages(t, c.SameLog(), 0); !slices.Equal(got, append(want, "afterwards")) {
		t.Errorf("the log is %.40q", got)
	}
}
