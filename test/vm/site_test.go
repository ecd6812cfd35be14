//go:build linux

package vm

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/runbook"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

const (
	// guestHost is the runbook's number for the guest, and unit runs its member.
	guestHost = 2
	unit      = "pawl@node"
	home      = "/var/lib/pawl"
	device    = "/dev/tpmrm0"
)

// The first lines of the blocks in docs/operations.md that give the runbook its packaged form.
const (
	installBlock = "# Install the package"
	shellBlock   = "# Open the shell for a host's block"
	runBlock     = "# In place of pawl run"
	swtpmBlock   = "# On a host without a TPM"
	directBlock  = "# Move the member to /dev/tpm0"
)

// scp is the organiser's. It takes the guest's ssh settings and its folder. The other
// hosts' folders are beside the organiser's.
const scp = `#!/bin/sh
place() { case $1 in host2:*) echo "guest:%[2]s/${1#*:}" ;; host?:*) echo "../${1%%%%:*}/${1#*:}" ;; *) echo "$1" ;; esac; }
flags=; if [ "$1" = -r ]; then flags=-r; shift; fi
exec /usr/bin/scp -F '%[1]s' $flags "$(place "$1")" "$(place "$2")"
`

// site is the machines of the runbook.
type site struct {
	// t is the present stage. The members last as long as whole.
	t, whole *testing.T
	root     string
	network  *harness.Network
	maker    swtpmtest.Maker
	guest    *guest
	// tpms and nodes are those of the hosts other than the guest.
	tpms  map[int]*swtpm.Process
	nodes map[int]*harness.Process

	// members are those that should be ordering.
	members []int
	client  *client.Client
	// acknowledged holds all that the loads have had ordered, by index.
	acknowledged map[uint64]string

	runbook, operations runbook.Page
	// followed holds the headings of the runbook's sections that have run.
	followed map[string]bool
}

func newSite(t *testing.T) *site {
	s := &site{
		t: t, whole: t, root: t.TempDir(), network: harness.NewNetwork(t, 3), maker: swtpmtest.NewMaker(t),
		nodes: map[int]*harness.Process{}, members: []int{1, 2, 3}, acknowledged: map[uint64]string{}, followed: map[string]bool{},
		runbook: runbook.Read(t, checkout+"/docs/runbook.md"), operations: runbook.Read(t, checkout+"/docs/operations.md"),
	}
	s.tpms = map[int]*swtpm.Process{1: s.maker.Start(t), 3: s.maker.Start(t)}
	// The network has a host 2 of its own, which stays unused.
	s.guest = newGuest(t, s.network.IP(100+guestHost), s.network.Tap(), s.maker.Make(t))
	for _, dir := range []string{"bin", "host0", "host1", "host3"} {
		require.NoError(t, os.Mkdir(filepath.Join(s.root, dir), 0o700))
	}
	require.NoError(t, os.WriteFile(filepath.Join(s.root, "bin", "scp"), fmt.Appendf(nil, scp, s.guest.path("ssh_config"), home), 0o700))
	require.NoError(t, os.Symlink(harness.Program(), filepath.Join(s.root, "bin", "pawl")))
	require.NoError(t, os.WriteFile(s.path(runbook.Organiser, "makers.pem"), s.maker.Certificates(t), 0o600))
	return s
}

// begin makes t the present stage.
func (s *site) begin(t *testing.T) {
	s.t, s.guest.t = t, t
	t.Cleanup(func() {
		if !t.Failed() {
			return
		}
		for host, node := range s.nodes {
			t.Logf("host %d logged:\n%s", host, node.Stderr())
		}
		s.guest.report()
	})
}

func (s *site) path(host int, name string) string {
	return filepath.Join(s.root, fmt.Sprint("host", host), name)
}

// section returns a section of the runbook, for the stage to follow.
func (s *site) section(heading string) runbook.Section {
	s.t.Helper()
	s.followed[heading] = true
	return s.runbook.Find(s.t, heading)
}

func (s *site) follow(heading string) {
	s.t.Helper()
	s.section(heading).Follow(s.t, s, nil)
}

// packaged returns a block of docs/operations.md.
func (s *site) packaged(comment string) string {
	s.t.Helper()
	return s.operations.Find(s.t, "The runbook with the package").Block(s.t, comment)
}

// Shell implements runbook.Site. It returns once the script has ended.
func (s *site) Shell(host int, script string) *harness.Process {
	s.t.Helper()
	if host != guestHost {
		return finish(s.t, harness.Spawn(s.t, s.command(host, script)))
	}
	return s.guest.feed(s.packaged(shellBlock), fmt.Sprintf("set -eu\nN=%d IP=%s TPM=%s\n%s\n", host, s.guest.ip, device, script))
}

// Serve implements runbook.Site.
func (s *site) Serve(host int, command string) {
	s.t.Helper()
	if host == guestHost {
		s.guest.run(s.packaged(runBlock))
	} else {
		s.nodes[host] = harness.Spawn(s.whole, s.command(host, "exec "+command))
	}
}

func (s *site) command(host int, script string) *exec.Cmd {
	cmd := exec.Command("sh", "-euc", script)
	env := []string{"PATH=" + filepath.Join(s.root, "bin") + ":" + os.Getenv("PATH")}
	if host != runbook.Organiser {
		cmd = s.network.Command(host, cmd.Args...)
		env = append(env, fmt.Sprint("N=", host), "IP="+s.network.IP(host), "TPM="+s.tpms[host].Address())
	}
	// The one command that asks is `pawl member restart`.
	cmd.Dir, cmd.Env, cmd.Stdin = s.path(host, ""), env, strings.NewReader("restart\n")
	return cmd
}

// connect opens a client of the cluster whose file the organiser has now.
func (s *site) connect() {
	s.client = clustertest.OpenClient(s.whole, s.path(runbook.Organiser, "cluster.yaml"), s.path(runbook.Organiser, "client.key"), client.WithTimeout(patience))
}

// asPawl requires a script to succeed in the guest, as the member's user, and returns its output.
func (s *site) asPawl(script string) string {
	s.t.Helper()
	return s.Shell(guestHost, script).Succeed()
}

// install follows the manual with a .deb.
func (s *site) install(deb string) {
	s.t.Helper()
	s.guest.run("rm -f pawl_*.deb")
	s.guest.copy(deb, "guest:")
	s.guest.run(s.packaged(installBlock))
}

// boot powers the guest on, and requires that its member starts unaided.
func (s *site) boot() {
	s.t.Helper()
	s.guest.powerOn()
	s.awaitUnit()
}

func (s *site) awaitUnit() {
	s.t.Helper()
	await(s.t, unit+" to start", func() bool { return s.guest.property(unit, "ActiveState") == "active" })
}

// awaitLog waits until the guest's member has logged a phrase since the boot.
func (s *site) awaitLog(phrase string) {
	s.t.Helper()
	await(s.t, fmt.Sprintf("%s to log %q", unit, phrase), func() bool { return strings.Contains(s.guest.journal(unit), phrase) })
}

// blackOut cuts the power of all hosts.
func (s *site) blackOut() {
	s.t.Helper()
	s.guest.cutPower()
	for _, node := range s.nodes {
		node.Kill()
	}
	for _, tpm := range s.tpms {
		require.NoError(s.t, tpm.Restart(s.t.Context()))
	}
}

// dependOnGuest stops host 3, so that nothing is ordered unless the guest's TPM signs.
func (s *site) dependOnGuest() (undo func()) {
	s.t.Helper()
	if !slices.Contains(s.members, 3) {
		return func() {}
	}
	s.nodes[3].Signal(syscall.SIGTERM)
	s.nodes[3].Succeed()
	return func() { s.Serve(3, "pawl run --config node/node.yaml") }
}
