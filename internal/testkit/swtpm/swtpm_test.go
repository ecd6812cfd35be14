package swtpm_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

// connect returns a connection on which the TPM has answered GetRandom.
func connect(t *testing.T, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial("unix", strings.TrimPrefix(address, "unix:"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, "\x80\x01\x00\x00\x00\x0c\x00\x00\x01\x7b\x00\x01")
	require.NoError(t, err)
	_, err = io.ReadFull(conn, make([]byte, 13))
	require.NoError(t, err)
	return conn
}

func TestAwkwardFolders(t *testing.T) {
	swtpmtest.Require(t)
	for _, name := range []string{strings.Repeat("long", 40), "a,b c=d"} {
		p, err := swtpm.Start(t.Context(), filepath.Join(t.TempDir(), name))
		require.NoError(t, err)
		connect(t, p.Address())
		require.NoError(t, p.Restart(t.Context()))
		connect(t, p.Address())
		require.NoError(t, p.Close())
		if _, err := os.Stat(strings.TrimPrefix(p.Address(), "unix:")); err == nil {
			t.Errorf("%s is still there", p.Address())
		}
	}
}

func TestChildDiesWithItsParent(t *testing.T) {
	const variable = "PAWL_TEST_SWTPM_DIR"
	if dir := os.Getenv(variable); dir != "" {
		p, err := swtpm.Start(t.Context(), dir)
		require.NoError(t, err)
		fmt.Println(p.Address())
		_, _ = io.ReadAll(os.Stdin)
		return
	}
	swtpmtest.Require(t)
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has a parent-death signal")
	}
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), variable+"="+t.TempDir())
	_, err := parent.StdinPipe()
	require.NoError(t, err)
	stdout, err := parent.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, parent.Start())
	address, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	conn := connect(t, strings.TrimSpace(address))
	require.NoError(t, parent.Process.Kill())
	_ = parent.Wait()
	if _, err := io.ReadAll(conn); err != nil {
		t.Fatalf("swtpm outlived its parent: %v", err)
	}
}
