//go:build linux

package vm

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func install(s *site) {
	s.guest.powerOn()
	s.install(os.Getenv(packageVariable))
	mustSay(s.t, s.guest.run("id --name --groups pawl"), "tss")
	if units := s.guest.run("systemctl list-units --all --no-legend 'pawl*'"); units != "" {
		s.t.Fatalf("the package has started:\n%s", units)
	}
	s.t.Log(s.guest.run(`echo "Linux $(uname -r), $(systemctl --version | head -n 1)"`))
}

// restartUnit requires the stop to finish a signature under way, so that no id is burnt.
func restartUnit(s *site) {
	l, epoch := s.startLoad(), s.epoch()
	undo := s.dependOnGuest()
	for range 3 {
		l.progress()
		s.guest.run("systemctl restart " + unit)
	}
	undo()
	l.finish()
	s.requireEpoch(epoch)
}

func killUnit(s *site) {
	l := s.startLoad()
	for range 3 {
		l.progress()
		s.kill()
		s.converge()
	}
	l.finish()
}

// kill sends the member SIGKILL, and leaves it to systemd to start it again.
func (s *site) kill() {
	s.t.Helper()
	killed := s.guest.property(unit, "MainPID")
	s.guest.run("systemctl kill --signal KILL " + unit)
	await(s.t, "the process to end", func() bool { return s.guest.property(unit, "MainPID") != killed })
	s.awaitUnit()
}

// wrongOwner leaves files as a restore by root does, and follows the member's advice.
func wrongOwner(s *site) {
	l := s.startLoad()
	s.guest.run(fmt.Sprintf("systemctl stop %s; chown -R root: %s/node/*; systemctl --no-block start %[1]s", unit, home))
	s.awaitLog("belongs to root")
	advice := regexp.MustCompile(`chown -R .*`).FindString(s.guest.journal(unit))
	s.t.Log("following the advice:", advice)
	s.guest.run(advice)
	s.awaitUnit()
	l.finish()
}

// solo is a cluster of one member in the guest, beside the runbook's.
type solo struct {
	s    *site
	name string
}

// startSolo enrols the member, starts it as pawl@NAME, and has it order its name.
func (s *site) startSolo(name, tpm string) solo {
	s.t.Helper()
	s.asPawl(fmt.Sprintf(`pawl enrol create --dir %[1]s --member 1 --address 127.0.0.1:7500 --tpm %[2]s
		cd %[1]s
		pawl key new admin.key
		pawl enrol assemble --key admin.key --writers $(pawl key new client.key) --unattested member.json`, name, tpm))
	c := solo{s, name}
	s.guest.run("systemctl enable --now " + c.unit())
	c.submit(name)
	return c
}

func (c solo) unit() string { return "pawl@" + c.name }

func (c solo) pawl(command string) string {
	c.s.t.Helper()
	return c.s.asPawl(fmt.Sprintf("pawl %s --cluster %s/cluster.yaml --timeout %s", command, c.name, patience))
}

func (c solo) submit(message string) {
	c.s.t.Helper()
	c.pawl("submit " + message)
}

// requireStatus requires the member to run a version, and never to have lost its stream.
func (c solo) requireStatus(version string) {
	c.s.t.Helper()
	var status struct {
		Members []struct {
			Version string `json:"version"`
			Epoch   uint64 `json:"epoch"`
		} `json:"members"`
	}
	require.NoError(c.s.t, json.Unmarshal([]byte(c.pawl("status --json")), &status))
	if m := status.Members[0]; m.Version != "v"+version || m.Epoch != 0 {
		c.s.t.Fatalf("%s runs %s in epoch %d, want v%s in epoch 0", c.unit(), m.Version, m.Epoch, version)
	}
}

// remove stops the member, and frees its part of the TPM.
func (c solo) remove() {
	c.s.t.Helper()
	c.s.guest.run("systemctl disable --now " + c.unit())
	c.s.asPawl(fmt.Sprintf("pawl wormhole remove --yes --config %s/node.yaml", c.name))
}

// swtpmUnit runs a member on the package's own swtpm, through a power cut. That wormhole
// has a journal, so the member stops if swtpm has lost anything that it had answered.
func swtpmUnit(s *site) {
	s.guest.run(strings.ReplaceAll(s.packaged(swtpmBlock), "@node", "@emulated"))
	c := s.startSolo("emulated", "unix:/run/pawl-swtpm/emulated/socket")
	const state = "/var/lib/pawl-swtpm/emulated/state"
	s.guest.run("test -s " + state)
	if s.guest.holds("runuser -u pawl -- test -r " + state) {
		s.t.Fatal("the member's user can read the TPM's state")
	}
	s.guest.cutPower()
	s.boot()
	c.submit("again")
	mustSay(s.t, c.pawl("log"), `"emulated"`, `"again"`)
	c.requireStatus(currentVersion)
	c.remove()
	s.guest.run("systemctl disable --now pawl-swtpm@emulated")
	s.startLoad().finish()
}

// removeAndPurge ends the guest's part in the cluster.
func removeAndPurge(s *site) {
	const (
		keys  = "cd " + home + "/node; sha256sum node.key wormhole/wormhole.json"
		trace = "find /etc/systemd /usr/lib/systemd /usr/bin -name 'pawl*'; systemctl list-units --all --no-legend 'pawl*'; pgrep -l 'pawl|swtpm' || true"
	)
	before := s.guest.run(keys)
	s.guest.run("systemctl enable pawl@stopped; systemctl enable --now pawl-swtpm@spare")
	for _, command := range []string{"remove", "purge"} {
		s.guest.run("dpkg --" + command + " pawl")
		if left := s.guest.run(trace); left != "" {
			s.t.Fatalf("dpkg --%s has left:\n%s", command, left)
		}
		if s.guest.run(keys) != before || !s.guest.holds("test -d "+home+"/node/data -a -s /var/lib/pawl-swtpm/spare/state") {
			s.t.Fatalf("dpkg --%s has touched keys or data", command)
		}
	}
}

// upgrade starts over with the first release's package, and a member that it has enrolled.
func upgrade(s *site) {
	s.guest.run("dpkg --purge pawl")
	s.install(os.Getenv(releasedVariable))
	c := s.startSolo("released", device)
	running := s.guest.property(c.unit(), "MainPID")

	s.install(os.Getenv(packageVariable))
	if s.guest.property(c.unit(), "MainPID") != running || s.guest.property(c.unit(), "UnitFileState") != "enabled" {
		s.t.Fatal("the upgrade has restarted or disabled the member")
	}
	c.requireStatus(releasedVersion)
	s.guest.run("systemctl restart " + c.unit())
	c.submit("upgraded")
	c.requireStatus(currentVersion)
	mustSay(s.t, c.pawl("log"), `"released"`, `"upgraded"`)
}
