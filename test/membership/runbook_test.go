//go:build linux

package membership

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/runbook"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

const organiser = runbook.Organiser

// scp copies between the hosts' folders, which are named as the hosts are.
const scp = `#!/bin/sh
place() { case $1 in host?:*) echo "../${1%%:*}/${1#*:}" ;; *) echo "$1" ;; esac; }
if [ "$1" = -r ]; then exec cp -r "$(place "$2")" "$(place "$3")"; fi
exec cp "$(place "$1")" "$(place "$2")"
`

// site is the machines of the runbook.
type site struct {
	t        *testing.T
	root     string
	maker    swtpmtest.Maker
	network  *harness.Network
	tpms     map[int]*swtpm.Process
	nodes    map[int]*harness.Process
	sections []runbook.Section
}

func (s *site) path(host int, name string) string {
	return filepath.Join(s.root, fmt.Sprint("host", host), name)
}

// Shell implements runbook.Site.
func (s *site) Shell(host int, script string) *harness.Process {
	cmd := exec.Command("sh", "-euc", script)
	env := []string{"PATH=" + filepath.Join(s.root, "bin") + ":" + os.Getenv("PATH")}
	if host != organiser {
		cmd = s.network.Command(host, cmd.Args...)
		env = append(env, fmt.Sprint("N=", host), "IP="+s.network.IP(host), "TPM="+s.tpms[host].Address())
	}
	cmd.Dir, cmd.Env, cmd.Stdin = s.path(host, ""), env, strings.NewReader("restart\n")
	return harness.Spawn(s.t, cmd)
}

// follow runs the blocks of the next section that has any. before, unless it is
// nil, runs before each.
func (s *site) follow(heading string, before func(block string)) {
	s.t.Helper()
	if s.sections[0].Heading() != heading {
		s.t.Fatalf("the runbook's next section is not %q:\n%s", heading, s.sections[0])
	}
	s.sections[0].Follow(s.t, s, before)
	s.sections = s.sections[1:]
}

// Serve implements runbook.Site.
func (s *site) Serve(host int, command string) {
	p := s.Shell(host, "exec "+command)
	s.nodes[host] = p
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("host %d logged:\n%s", host, p.Stderr())
		}
	})
}

func (s *site) cutPower(hosts ...int) {
	for _, host := range hosts {
		s.nodes[host].Kill()
		require.NoError(s.t, s.tpms[host].Restart(s.t.Context()))
	}
}

func newSite(t *testing.T) *site {
	maker := swtpmtest.NewMaker(t)
	s := &site{t: t, maker: maker, root: t.TempDir(), network: harness.NewNetwork(t, 3), tpms: map[int]*swtpm.Process{}, nodes: map[int]*harness.Process{}}
	s.sections = runbook.Read(t, "../../docs/runbook.md")
	for host := range 4 {
		require.NoError(t, os.Mkdir(s.path(host, ""), 0o700))
		if host != organiser {
			s.tpms[host] = maker.Start(t)
		}
	}
	require.NoError(t, os.Mkdir(filepath.Join(s.root, "bin"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(s.root, "bin", "scp"), []byte(scp), 0o700))
	require.NoError(t, os.Symlink(harness.Program(), filepath.Join(s.root, "bin", "pawl")))
	require.NoError(t, os.WriteFile(s.path(organiser, "makers.pem"), maker.Certificates(t), 0o600))
	return s
}

// client opens one for the cluster whose file the organiser has now.
func (s *site) client(options ...client.Option) *client.Client {
	return clustertest.OpenClient(s.t, s.path(organiser, "cluster.yaml"), s.path(organiser, "client.key"), options...)
}

// loseMajority kills all members, and puts new machines in the place of hosts 1 and 3.
func (s *site) loseMajority() {
	s.cutPower(1, 2, 3)
	for _, host := range []int{1, 3} {
		require.NoError(s.t, os.RemoveAll(s.path(host, "node")))
		s.tpms[host] = s.maker.Start(s.t)
	}
}

// ordering reports whether all members order, and can prove that many entries.
func ordering(t *testing.T, c *client.Client, size uint64) bool {
	return !slices.ContainsFunc(c.Status(t.Context()).Members, func(m client.MemberStatus) bool {
		return m.State != client.StateOrdering || m.CosignedSize < size
	})
}

func TestRunbook(t *testing.T) {
	s := newSite(t)
	s.follow("Form the cluster", nil)
	c := s.client()
	// healthy requires the members to be attested and ordering, and to hold the first entry and a new one.
	healthy := func(members int) {
		t.Helper()
		index, err := c.Submit(t.Context(), []byte("again"))
		require.NoError(t, err)
		require.Eventually(t, "all members to order", func() bool {
			status := c.Status(t.Context()).Members
			return len(status) == members && !slices.ContainsFunc(status, func(m client.MemberStatus) bool {
				return m.State != client.StateOrdering || !m.Attested || m.CosignedSize <= index
			})
		})
		for host := 1; host <= members; host++ {
			log := s.Shell(organiser, fmt.Sprint("pawl log --cluster cluster.yaml --node ", host)).Succeed()
			if lines := strings.Split(log, "\n"); !strings.HasSuffix(lines[0], `"hello"`) || !strings.HasSuffix(lines[index], `"again"`) {
				t.Fatalf("host %d holds:\n%s", host, log)
			}
		}
	}
	healthy(3)
	s.follow("Back up", nil)

	s.cutPower(2)
	require.NoError(t, os.RemoveAll(s.path(2, "node")))
	s.follow("A disk is lost", nil)
	healthy(3)

	s.nodes[3].Kill()
	spare := s.tpms[3]
	s.tpms[3] = s.maker.Start(t)
	s.follow("A TPM is replaced", nil)
	healthy(3)
	refusals(t, s, spare)

	s.cutPower(1, 2, 3)
	s.follow("The power fails", nil)
	healthy(3)

	s.cutPower(1, 2, 3)
	s.follow("A member never returns from a blackout", func(block string) {
		if strings.Contains(block, "member restart") {
			require.Eventually(t, "status to ask for the restart", func() bool {
				return strings.Count(s.Shell(organiser, "pawl status --cluster cluster.yaml").Wait().Stdout, "pawl member restart") == 2
			})
		}
	})
	healthy(2)

	// The backup holds only the first entries, so the rest must come from the survivor.
	const printLog = "pawl log --cluster cluster.yaml --json"
	log := s.Shell(organiser, printLog).Succeed()
	s.loseMajority()
	s.follow("The cluster is lost", func(block string) {
		if strings.Contains(block, "> link") {
			c = s.client()
			require.Eventually(t, "the new members to order", func() bool { return ordering(t, c, 1) })
		}
	})
	if restored := s.Shell(organiser, printLog).Succeed(); restored != log {
		t.Errorf("the log was\n%s\nand is restored as\n%s", log, restored)
	}
	healthy(3)
	if len(s.sections) > 0 {
		t.Errorf("this section was not run:\n%s", s.sections[0])
	}
}
