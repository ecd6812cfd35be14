//go:build linux

package accidents_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

// A user is kept from a TPM, a folder and a service, and does what each refusal says.
func TestAdviceForAUserWithoutAccessToAWormhole(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("this test runs the program as another user; run it as root")
	}
	swtpmtest.Require(t)
	t.Parallel()
	const nobody, group = 65534, 4242
	asNobody := func(groups []uint32, args ...string) *harness.Process {
		cmd := exec.Command(harness.Program(), args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody, Groups: groups}}
		return harness.Spawn(t, cmd)
	}
	// The path of t.TempDir is too long for a socket.
	dir := require.Value(os.MkdirTemp("", "access"))
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	shell(t, "chmod 711 "+dir+" "+filepath.Dir(harness.Program())+"; cd "+dir+"; echo a > a.txt; chmod 644 a.txt; mkdir -m 700 run")
	file, hole, socket := filepath.Join(dir, "a.txt"), filepath.Join(dir, "wormhole"), filepath.Join(dir, "run", "sock")

	tpm := require.Value(swtpm.Start(t.Context(), dir))
	defer tpm.Close()
	info := []string{"wormhole", "info", "--tpm", tpm.Address()}
	asNobody(nil, info...).Fail("give this user access to")
	require.NoError(t, os.Chown(strings.TrimPrefix(tpm.Address(), "unix:"), nobody, -1))
	asNobody(nil, info...).Succeed()

	harness.Must(t, "wormhole", "create", "--tpm", "soft", "--dir", hole)
	sign := []string{"wormhole", "sign", "--tpm", "soft", "--dir", hole, file}
	asNobody(nil, sign...).Fail("run as the user who provisioned it")
	harness.Must(t, sign...)

	serve := func(flags ...string) *harness.Process {
		p := harness.Start(t, nil, append([]string{"wormhole", "serve", "--tpm", "soft", "--dir", hole, "--socket", socket}, flags...)...)
		require.Eventually(t, "the service listens", func() bool { return require.ErrorOf(os.Stat(socket)) == nil })
		return p
	}
	const advice = "give the service a --group that may enter the socket's folder, and add this user to that group"
	sign = []string{"wormhole", "sign", "--tpm", "service:" + socket, "--force", file}
	private := serve()
	// To be in the socket's group is not enough, even where that may enter the folder.
	require.NoError(t, os.Chmod(filepath.Dir(socket), 0o710))
	asNobody([]uint32{uint32(os.Getegid())}, sign...).Fail(advice)
	private.Signal(syscall.SIGTERM)
	private.Succeed()

	serve("--group", strconv.Itoa(group))
	asNobody([]uint32{group}, sign...).Fail(advice)
	require.NoError(t, os.Chown(filepath.Dir(socket), -1, group))
	asNobody(nil, sign...).Fail(advice)
	asNobody([]uint32{group}, sign...).Succeed()
}
