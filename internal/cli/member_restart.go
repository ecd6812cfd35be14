package cli

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/wormhole"
)

// recoveryTime is how long running members get to restart or rejoin by themselves.
// On default settings they link within 0.5 s, wait up to 2 s for frames that they
// may have lost, and then need a few messages and signatures.
const recoveryTime = 10 * time.Second

func newMemberRestartCommand() *cobra.Command {
	var f changeFlags
	var numbers []int
	cmd := &cobra.Command{
		Use:   "restart ABSENT...",
		Short: "After a blackout, restart without members that are gone or hold it up",
		Long: `After a blackout the members restart by themselves, but only once all take part.
This signs in place of members that are gone for good, or that run and hold the
restart up. It can lose acknowledged entries, so it says what is at risk and asks
first.

If a named member still answers, it first waits 10 s to see whether the cluster
recovers by itself. A later waiver replaces an earlier one.`,
		Args: memberNumbers(&numbers),
		RunE: f.change(func(s *adminSession, _ []string) (*roster.Change, error) {
			return s.newWaiver(numbers)
		}),
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&f.yes, "yes", false, "do not ask first")
	return cmd
}

// newWaiver returns the waiver that the remaining members need, unsigned.
func (s *adminSession) newWaiver(absent []int) (*roster.Change, error) {
	if err := s.file.Chain.Latest().MayLack(absent); err != nil {
		return nil, err
	}
	if _, err := admin.Waiver(s.file.Chain, s.status, absent); err != nil {
		return nil, err
	}
	if err := s.allowRecovery(absent); err != nil {
		return nil, err
	}
	// The members may have moved on during the wait.
	return admin.Waiver(s.file.Chain, s.status, absent)
}

// allowRecovery waits for the cluster to recover without a waiver, if an absent member
// answers. That member may have only just come back. It may also be a liar that
// answers to keep the admins away, so the wait is bounded, and comes only once.
func (s *adminSession) allowRecovery(absent []int) error {
	running := admin.StillRunning(s.status, absent)
	if len(running) == 0 || len(s.stillRunning) > 0 {
		return nil
	}
	s.stillRunning = running
	s.cmd.PrintErrf("There is an answer from %s. Waiting %v to see whether the cluster recovers by itself.\n", admin.Members(running), recoveryTime)
	err := s.await(recoveryTime, func() bool { return admin.CanOrderWithout(s.status, absent) })
	switch {
	case err == nil:
		return errors.New("the cluster has recovered by itself, so it needs no restart")
	case errors.Is(err, errNoNews):
		return nil
	}
	return err
}

// warnOfRunning says what it risks to waive the members that allowRecovery found running.
func (s *adminSession) warnOfRunning() {
	doubted := admin.Doubted(s.status, s.stillRunning)
	for _, member := range doubted {
		s.cmd.PrintErrf("WARNING: member %d runs on a new or old data folder. If its newest still exists, put that back instead.\n", member)
	}
	others := slices.DeleteFunc(slices.Clone(s.stillRunning), func(member int) bool { return slices.Contains(doubted, member) })
	for _, member := range others {
		s.cmd.PrintErrf("WARNING: member %d still runs, and the cluster has not recovered with it.\n", member)
	}
	if len(others) > 0 {
		s.cmd.PrintErrln("If it is honest and only cut off, and a remaining member lies, those two can fork the log.\n" +
			"Mend its links, or stop it, if you can. Waive a running member only if you hold it to be the faulty one.")
	}
}

// waive hands a signed waiver to the remaining members, and waits for the restart.
func (s *adminSession) waive(c *roster.Change) error {
	// Time has passed since it was signed, and an absent member may be back.
	if err := s.connect(0); err != nil {
		return err
	}
	if err := admin.CheckWaiver(s.file.Chain, s.status, c); err != nil {
		return err
	}
	if len(s.stillRunning) == 0 {
		if err := s.allowRecovery(c.Absent); err != nil {
			return err
		}
		if err := admin.CheckWaiver(s.file.Chain, s.status, c); err != nil {
			return err
		}
		s.warnOfRunning()
	}
	// Members pass it on, so the restart may be over before the last is asked. A
	// refusal therefore matters only if no restart follows.
	var refusals error
	for _, m := range admin.Remaining(s.status, c.Absent) {
		if m.Epoch == c.Epoch {
			refusals = errors.Join(refusals, s.client.Waive(s.cmd.Context(), m.Member, c.Bytes()))
		}
	}
	if err := s.awaitRestart(c); err != nil {
		return errors.Join(err, refusals)
	}
	s.cmd.PrintErrln(`The cluster has restarted. Now run "pawl member replace" or "pawl member remove" for each absent member that is gone or faulty.`)
	return nil
}

// awaitRestart waits until the members that a waiver leaves can order.
//
// A restart that was signed under an earlier waiver is finished as it stands. It may
// give no new stream to a member that has a gap, and then the next epoch needs a
// waiver of its own. Members also show a gap for a moment after any restart, so
// that is reported only once it has lasted.
func (s *adminSession) awaitRestart(c *roster.Change) error {
	canOrder := func() bool { return admin.CanOrderWithout(s.status, c.Absent) }
	dueAgain := func() bool {
		next, err := admin.Waiver(s.file.Chain, s.status, c.Absent)
		return err == nil && next.Epoch > c.Epoch
	}
	err := s.await(s.timeout, func() bool { return canOrder() || dueAgain() })
	if err == nil && !canOrder() {
		err = s.await(min(s.timeout, recoveryTime), canOrder)
		if errors.Is(err, errNoNews) && !dueAgain() {
			err = s.await(s.timeout, canOrder)
		}
	}
	if !errors.Is(err, errNoNews) {
		return err
	}
	remaining := admin.Remaining(s.status, c.Absent)
	journaled := slices.IndexFunc(remaining, func(m client.MemberStatus) bool { return m.Gap != nil && m.Gap.Journal != wormhole.Digest{} })
	switch {
	case journaled >= 0:
		return fmt.Errorf("the remaining members cannot order: member %d has a gap and a journal, and a restart gives it no new stream; %s", remaining[journaled].Member, admin.Obstacle(s.status, remaining[journaled].Member))
	case dueAgain():
		return fmt.Errorf("epoch %d has ended, but the remaining members need a restart of the next one too; run %q again", c.Epoch, admin.RestartCommand(c.Absent))
	}
	return fmt.Errorf("the cluster has not restarted yet (%w), and still may; see \"pawl status\"", err)
}
