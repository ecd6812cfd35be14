package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/google/renameio/v2"
	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

const outHelp = "the cluster `file` to write the changes to (default the one given)"

// changeFlags are the flags of every command that makes or applies a change.
type changeFlags struct {
	adminFlags
	propose, out    string
	allowPause, yes bool
}

func (f *changeFlags) register(cmd *cobra.Command) {
	f.adminFlags.register(cmd)
	cmd.Flags().StringVar(&f.propose, "propose", "", "sign the change and write it to this `file` for other admins, instead of applying it")
	cmd.Flags().StringVar(&f.out, "out", "", outHelp)
	cmd.MarkFlagsMutuallyExclusive("propose", "out")
}

func (f *changeFlags) registerPause(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.allowPause, "allow-pause", false, "accept that nothing is ordered until the new member has caught up, as from 1 member to 2")
}

// change makes the RunE of a command that signs a new change.
func (f *changeFlags) change(build func(s *adminSession, args []string) (*roster.Change, error)) func(*cobra.Command, []string) error {
	return f.with(func(s *adminSession, args []string) error {
		if err := s.connect(0); err != nil {
			return err
		}
		c, err := build(s, args)
		if err != nil {
			return err
		}
		if c.Op != roster.Waive { // A waiver names the roster of its own epoch.
			c.Version = s.file.Chain.Latest().Version
		}
		next, err := s.show(c)
		if err != nil {
			return err
		}
		s.warnOfRunning()
		if c.Op == roster.Waive && !f.yes {
			if err := s.ask("restart"); err != nil {
				return err
			}
		}
		s.sign(c)
		if f.propose == "" {
			return f.apply(s, c, next)
		}
		if err := config.CreateFile(f.propose, admin.EncodeProposal(s.file.ID, c), 0o644); errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s already exists; name a new file", f.propose)
		} else if err != nil {
			return err
		}
		s.sayNextStep(c, f.propose)
		return nil
	})
}

func (s *adminSession) sayNextStep(c *roster.Change, path string) {
	if missing := s.missing(c); missing > 0 {
		s.cmd.PrintErrf("Signed. Have %s run: pawl member approve %s\n", count(missing, "more admin"), shellWord(path))
	} else {
		s.cmd.PrintErrf("Signed by enough admins. Run: pawl member apply %s %s\n", shellWord(path), s.sameFiles(s.keyFiles...))
	}
}

// sameFiles returns the flags that make an advised command use this cluster file and those keys.
func (s *adminSession) sameFiles(keyFiles ...string) string {
	flags := "--cluster " + shellWord(s.path)
	for _, path := range keyFiles {
		flags += " --key " + shellWord(path)
	}
	return flags
}

func (f *changeFlags) apply(s *adminSession, c *roster.Change, next *roster.Roster) error {
	if missing := s.missing(c); missing > 0 {
		return fmt.Errorf("the change needs the approval of %s; give each key with --key, or write it to a file with --propose and have them run \"pawl member approve\"",
			count(missing, "more admin"))
	}
	if c.Op == roster.Waive {
		return s.waive(c)
	}
	// The members tell a key that they no longer list nothing, not even the outcome.
	// This also keeps a mistyped id from locking every admin out.
	staying := 0
	for staying < len(s.keys) && !next.Admins.Has(s.publicKey(staying)) {
		staying++
	}
	if staying == len(s.keys) {
		return errors.New("a change must be applied with a key that stays an admin's; give such a key with --key, " +
			"or if there is none add the new key first, and then remove the old one with it")
	}
	if err := s.connect(staying); err != nil {
		return err
	}
	if err := admin.CheckQuorum(s.status, c, next, f.allowPause); err != nil {
		return err
	}
	err := s.order(c)
	if errors.Is(err, client.ErrOutcomeUnknown) {
		return fmt.Errorf("%w\nsee with \"pawl member list\" whether the roster has reached version %d", err, next.Version)
	} else if err != nil {
		return err
	}
	out := cmp.Or(f.out, s.path)
	err = s.await(s.timeout, func() bool { return s.file.Chain.Latest().Version >= next.Version })
	if err == nil {
		err = s.file.SaveChanges(s.path, out)
	}
	if err != nil {
		return fmt.Errorf("the change was applied, but the cluster file was not written: %w\nwrite it with: pawl member sync %s --out FILE",
			err, s.sameFiles(s.keyFiles[staying]))
	}
	s.cmd.PrintErrf("Applied. The roster is at version %d, and so is %s.\n", next.Version, shellWord(out))
	switch c.Op {
	case roster.Add, roster.Replace:
		s.cmd.PrintErrf("Copy that file to the host of member %d, and start it.\n", c.Member.Number)
	case roster.Remove:
		s.cmd.PrintErrf("Stop member %d once \"pawl status\" shows that the others are ordering.\n", c.Member.Number)
	default:
	}
	return nil
}

func newMemberApproveCommand() *cobra.Command {
	var f adminFlags
	var yes bool
	cmd := &cobra.Command{
		Use:   "approve FILE",
		Short: "Show a proposed change, ask, and add a signature to its file",
		Long: `Show a proposed change, ask, and add a signature to its file. It needs no network
if the cluster file has all changes so far.`,
		Args: arguments("FILE"),
		RunE: f.with(func(s *adminSession, args []string) error {
			c, err := admin.LoadProposals(s.file.ID, args[0])
			if err == nil && c.Version > s.file.Chain.Latest().Version {
				err = s.connect(0)
			}
			if err == nil {
				_, err = s.show(c)
			}
			if err != nil {
				return err
			}
			for _, a := range c.Approvals {
				if admin.Basis(s.file, c).Admins.Has(a.Admin) {
					s.cmd.PrintErrln("Approved by", admin.KeyID(a.Admin))
				}
			}
			if !yes {
				if err := s.ask("approve"); err != nil {
					return err
				}
			}
			s.sign(c)
			if err := renameio.WriteFile(args[0], admin.EncodeProposal(s.file.ID, c), 0o644, renameio.WithTempDir(filepath.Dir(args[0]))); err != nil {
				return err
			}
			s.sayNextStep(c, args[0])
			return nil
		}),
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&yes, "yes", false, "do not ask first")
	return cmd
}

func newMemberApplyCommand() *cobra.Command {
	var f changeFlags
	cmd := &cobra.Command{
		Use:   "apply FILE...",
		Short: "Apply a change that enough admins have approved",
		Long: `Apply a change that enough admins have approved, in one file or in copies of it.
The key only sends the change, and adds no approval.`,
		Args: func(_ *cobra.Command, args []string) error {
			return arguments("FILE")(nil, args[:min(1, len(args))])
		},
		RunE: f.with(func(s *adminSession, args []string) error {
			c, err := admin.LoadProposals(s.file.ID, args...)
			if err == nil {
				err = s.connect(0)
			}
			if err != nil {
				return err
			}
			next, err := s.show(c)
			if err != nil {
				return err
			}
			if missing := s.missing(c); missing > 0 {
				return fmt.Errorf("the change needs the approval of %s; have them run \"pawl member approve\"", count(missing, "more admin"))
			}
			return f.apply(s, c, next)
		}),
	}
	f.adminFlags.register(cmd)
	f.registerPause(cmd)
	cmd.Flags().StringVar(&f.out, "out", "", outHelp)
	return cmd
}
