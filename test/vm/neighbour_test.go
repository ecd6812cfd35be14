//go:build linux

package vm

import (
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/google/go-tpm/tpm2"
)

const (
	// contextGap is swtpm's TPM_PT_CONTEXT_GAP_MAX: how many saves of other sessions a
	// saved session may be left behind. The kernel saves every session after each command
	// and never renews one, so an idle session stops all others once it is that old.
	contextGap = 65535
	// beyondTheGap is enough saves to find an idle session, if there is any.
	beyondTheGap = contextGap + 1000

	// useTools is a neighbour's work with tpm2-tools, which needs a session.
	useTools = "tpm2_createprimary --quiet --key-algorithm ecc --key-context $(mktemp)"
)

// awaitIdle waits until no program in the guest has a session on /dev/tpmrm0.
func (s *site) awaitIdle() {
	s.t.Helper()
	await(s.t, "the idle members to give up their sessions", func() bool { return s.guest.run("tpm2_getcap handles-saved-session") == "" })
}

// requireNoIdleSession ages the TPM's sessions beyond the gap, as a busy neighbour would.
func (s *site) requireNoIdleSession() {
	s.t.Helper()
	s.awaitIdle()
	if saves := s.guest.bus.age(s.t, beyondTheGap); saves < beyondTheGap {
		s.t.Fatalf("an idle session has stopped the neighbour after %d saves", saves)
	}
}

// busyNeighbour uses tpm2-tools beside an idle member, and then beside a busy one.
func busyNeighbour(s *site) {
	s.startLoad().stop()
	s.converge()
	epoch := s.epoch()
	s.requireNoIdleSession()
	s.guest.run(useTools)

	l := s.startLoad()
	s.guest.run("for i in 1 2 3; do " + useTools + "; done")
	l.finish()
	s.requireEpoch(epoch)
}

// twoPawls has a second member idle on the TPM, while the first works.
func twoPawls(s *site) {
	epoch := s.epoch()
	idle := s.startSolo("idle", device)
	s.requireNoIdleSession()
	l := s.startLoad()
	l.progress()
	idle.submit("again")
	l.finish()
	s.requireEpoch(epoch)
	idle.requireStatus(currentVersion)
	idle.remove()
}

// idleNeighbour has another program sit on a session until the member's own signatures
// reach the gap. The member must say so, burn no id, and go on after either remedy
// that it names.
func idleNeighbour(s *site) {
	const (
		// almost leaves room for some dozens of signatures.
		almost = contextGap - 500
		cause  = "another program's idle session has used up the TPM's context gap"
	)
	epoch, process := s.epoch(), s.guest.property(unit, "MainPID")
	for _, remedy := range []struct{ advice, command string }{
		{"stop that program", "systemctl stop neighbour"},
		{"tpm2_flushcontext --saved-session", "tpm2_flushcontext --saved-session"},
	} {
		s.awaitIdle()
		s.startNeighbour()
		if saves := s.guest.bus.age(s.t, almost); saves < almost {
			s.t.Fatalf("the gap was reached after only %d saves", saves)
		}
		s.guest.run("dmesg --clear")
		earlier := s.guest.journal(unit)
		logged := func() string { return strings.TrimPrefix(s.guest.journal(unit), earlier) }

		l := s.startLoad()
		await(s.t, "the member to name the context gap", func() bool {
			l.hurry()
			return strings.Contains(logged(), cause)
		})
		mustSay(s.t, logged(), remedy.advice)
		mustSay(s.t, s.guest.run("dmesg"), "0x0901") // The kernel has met TPM_RC_CONTEXT_GAP.
		l.progress()

		s.guest.run(remedy.command)
		l.finish()
		s.requireEpoch(epoch)
		s.t.Logf("with %q the member logged:%s", remedy.command, logged())
	}
	if s.guest.property(unit, "MainPID") != process {
		s.t.Fatal("the member has recovered only by a restart")
	}
	// The kernel now frees the flushed session's handle, whoever has it by then.
	s.awaitIdle()
	s.guest.run("systemctl stop neighbour")
}

// startNeighbour starts a unit that opens a session on /dev/tpmrm0, and never uses it.
func (s *site) startNeighbour() {
	s.t.Helper()
	const (
		null      = "\x40\x00\x00\x07"
		nonce     = "\x00\x10" + "0123456789abcdef"
		noSalt    = "\x00\x00"
		hmac      = "\x00"
		algorithm = "\x00\x10" + "\x00\x0b" // no cipher, and SHA-256
	)
	command := marshal(tpm2.TPMCCStartAuthSession, []byte(null+null+nonce+noSalt+hmac+algorithm))
	s.guest.run(fmt.Sprintf(`rm -f /run/answer
		systemd-run --unit neighbour sh -c 'exec 3<>%s; echo %s | base64 -d >&3; dd bs=4096 count=1 <&3 >/run/answer; exec sleep infinity'`,
		device, base64.StdEncoding.EncodeToString(command)))
	await(s.t, "the neighbour to start its session", func() bool { return s.guest.holds("test -s /run/answer") })
}
