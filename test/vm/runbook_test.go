//go:build linux

package vm

import (
	"os"
	"strings"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/runbook"
)

// enrol forms the cluster, with the guest's wormhole behind the kernel's resource manager.
func enrol(s *site) {
	s.follow("Form the cluster")
	s.acknowledged[0] = "hello"
	s.connect()
	s.audit()
	s.follow("Back up")
	s.guest.copy("guest:"+home+"/keys.tar", s.path(runbook.Organiser, "keys.tar"))
	mustSay(s.t, s.guest.run("curl --silent --fail 127.0.0.1:7450/metrics"), "pawl_members 3")
}

func underLoad(s *site) {
	l := s.startLoad()
	for range 10 {
		l.progress()
	}
	l.finish()
}

// reboot requires a clean shutdown of the member and of the TPM, which costs no stream.
func reboot(s *site) {
	l, epoch := s.startLoad(), s.epoch()
	s.guest.reboot()
	s.awaitUnit()
	l.finish()
	s.requireEpoch(epoch)
}

// powerCut comes while every acknowledgement rests on the guest.
func powerCut(s *site) {
	l := s.startLoad()
	undo := s.dependOnGuest()
	l.progress()
	s.guest.cutPower()
	undo()
	s.boot()
	l.finish()
}

// lostDisk moves the member to a new system. The power fails as soon as it has started
// there, which takes any of the restored files that nobody has synced.
func lostDisk(s *site) {
	l := s.startLoad()
	s.guest.cutPower()
	s.guest.newDisk()
	install(s)
	s.guest.copy(s.path(runbook.Organiser, "keys.tar"), "guest:"+home)
	s.follow("A disk is lost")
	s.converge()
	s.guest.cutPower()
	s.boot()
	l.finish()
}

func blackout(s *site) {
	l := s.startLoad()
	s.blackOut()
	s.boot()
	s.follow("The power fails")
	l.finish()
}

func replacedTPM(s *site) {
	l := s.startLoad()
	s.guest.cutPower()
	s.guest.tpmState = s.maker.Make(s.whole)
	s.guest.powerOn()
	s.awaitLog("it is another TPM or was cleared")
	s.guest.run("systemctl stop " + unit)
	// The page tells this of host 3.
	runbook.Section(strings.ReplaceAll(string(s.section("A TPM is replaced")), "3", "2")).Follow(s.t, s, nil)
	l.finish()
}

// lostMember leaves a cluster of two. Its blackout is the first power cut since the
// enrolment of a replaced TPM, so it also shows that the new files were synced.
func lostMember(s *site) {
	l := s.startLoad()
	s.blackOut()
	s.boot()
	s.section("A member never returns from a blackout").Follow(s.t, s, func(block string) {
		if !strings.Contains(block, "member restart") {
			return
		}
		await(s.t, "status to ask for the restart", func() bool {
			return strings.Count(s.Shell(runbook.Organiser, "pawl status --cluster cluster.yaml").Stdout(), "pawl member restart") == 2
		})
	})
	s.members = []int{1, 2}
	l.finish()
}

// lostCluster leaves only the guest, whose folder holds what the backup lacks. The power
// fails again as soon as its new member has started.
func lostCluster(s *site) {
	s.startLoad().finish()
	s.blackOut()
	for _, host := range []int{1, 3} {
		require.NoError(s.t, os.RemoveAll(s.path(host, "node")))
		s.tpms[host] = s.maker.Start(s.whole)
	}
	s.members = []int{1, 2, 3}
	s.guest.powerOn()
	s.guest.run("systemctl stop " + unit)
	s.section("The cluster is lost").Follow(s.t, s, func(block string) {
		if !strings.Contains(block, "> link") {
			return
		}
		s.guest.cutPower()
		s.boot()
		s.connect()
		s.converge()
	})
	s.startLoad().finish()
}
