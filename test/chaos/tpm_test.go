//go:build linux

package chaos

import (
	"syscall"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

func TestStalledTPM(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{}), light)
	tpm := s.Node(2).TPM
	for _, revive := range []func(){func() { tpm.Signal(syscall.SIGCONT) }, tpm.PowerOn} {
		tpm.Signal(syscall.SIGSTOP)
		s.awaitState(2, "waiting for its wormhole")
		s.endure(pick(0, 15*time.Second))
		revive()
		s.relyOn(2)
	}
	s.finish()
}

func TestRolledBackTPM(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{}), light)
	victim := s.Node(1)
	blackout(victim)
	rollBack, oldData := harness.Backup(t, victim.TPM.State), harness.Backup(t, victim.Data)
	victim.Start()
	s.relyOn(1)

	victim.Stop()
	victim.TPM.Kill()
	newestTPM, newestData := harness.Backup(t, victim.TPM.State), harness.Backup(t, victim.Data)
	// The second case is a whole virtual machine that was reverted.
	for _, data := range []func(){newestData, oldData} {
		victim.TPM.Kill()
		rollBack()
		data()
		victim.TPM.PowerOn()
		victim.Launch().Fail("rolled back", "pawl member replace 1")
		s.progress()
	}

	// The message's first remedy works.
	victim.TPM.Kill()
	newestTPM()
	newestData()
	victim.TPM.PowerOn()
	victim.Start()
	s.relyOn(1)
	s.finish()
}
