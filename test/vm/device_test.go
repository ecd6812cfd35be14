//go:build linux

package vm

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/google/go-tpm/tpm2"
)

const directDevice = "/dev/tpm0"

// logCommands counts what reaches the TPM for a signature, between the first and the
// last of some under load.
func (s *site) logCommands(l *load, device string) (each float64) {
	s.t.Helper()
	before := s.guest.bus.commands()
	var sent map[tpm2.TPMCC]int
	await(s.t, "100 signatures", func() bool {
		l.progress()
		sent = s.guest.bus.commands()
		return sent[tpm2.TPMCCNVIncrement]-before[tpm2.TPMCCNVIncrement] >= 100
	})
	signatures := float64(sent[tpm2.TPMCCNVIncrement] - before[tpm2.TPMCCNVIncrement])
	var table strings.Builder
	for _, code := range slices.Sorted(maps.Keys(sent)) {
		if n := float64(sent[code] - before[code]); n > 0 {
			each += n / signatures
			fmt.Fprintf(&table, " %#x: %.2f", uint32(code), n/signatures)
		}
	}
	s.t.Logf("on %s a signature takes %.1f commands. By their codes:%s", device, each, &table)
	return each
}

// direct moves the member to /dev/tpm0 as the manual says, and back. There it must work
// while the context gap is used up, beside users of /dev/tpmrm0, and after SIGKILL.
func direct(s *site) {
	l, epoch := s.startLoad(), s.epoch()
	undo := s.dependOnGuest()
	managed := s.logCommands(l, device)
	s.guest.run(s.packaged(directBlock))
	mustSay(s.t, s.guest.journal(unit), "wormhole="+directDevice)
	l.progress()
	if s.logCommands(l, directDevice) >= managed {
		s.t.Error("the direct device saves no commands")
	}
	s.guest.run(useTools)

	s.startNeighbour()
	if s.guest.bus.age(s.t, beyondTheGap) == beyondTheGap {
		s.t.Fatal("the neighbour's session has not used up the gap")
	}
	l.progress()
	l.stop()
	await(s.t, "the idle member to give up its session", func() bool { return s.guest.run("tpm2_getcap handles-loaded-session") == "" })
	l = s.startLoad()
	s.guest.run("systemctl stop neighbour")
	undo()
	s.converge()
	s.requireEpoch(epoch)

	l.progress()
	s.kill()
	l.finish()
	s.guest.run("rm /etc/default/pawl-node; systemctl restart " + unit)
}

// wormholeTest is what the first owner of a chip runs: on /dev/tpm0 beside an idle member,
// and on /dev/tpmrm0 beside a busy one and across a power cut. The member must not suffer by it.
func wormholeTest(s *site) {
	const (
		command  = "pawl wormhole test --tpm " + device
		contents = "tpm2_getcap handles-persistent; tpm2_getcap handles-nv-index"
	)
	passed := func(report string) {
		s.t.Helper()
		s.t.Log(report)
		mustSay(s.t, report, "PASSED")
	}
	before, epoch := s.guest.run(contents), s.epoch()
	s.awaitIdle()
	passed(s.guest.run("pawl wormhole test --tpm " + directDevice))
	l := s.startLoad()
	passed(s.asPawl(command + " --before-reboot"))
	l.finish()
	s.requireEpoch(epoch)

	s.guest.cutPower()
	s.boot()
	passed(s.asPawl(command + " --after-reboot"))
	if after := s.guest.run(contents); after != before {
		s.t.Fatalf("the TPM held\n%s\nand now holds\n%s", before, after)
	}
	s.startLoad().finish()
}
