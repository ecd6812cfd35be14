package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

func newMendCommand() *cobra.Command {
	var f nodeFlags
	var replay bool
	cmd := &cobra.Command{
		Use:   "mend [FOLDER]",
		Short: "Have a stopped member replace a state that differs from the others'",
		Long: `Have a stopped member replace its application's state at its next start, after
it has found that state to differ from the others'. Name its data folder, or the
node with --config. Correct the application first, or the state will differ again.

The member takes a snapshot that enough others have signed. If they agree on none,
it goes back to the last that they did agree on. Either way it keeps its log, and
applies the commands since that snapshot again.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && f.file != "" {
				return usagef("give FOLDER or --config, and not both")
			} else if len(args) == 1 {
				return mendFolder(cmd, args[0], replay)
			}
			node, err := f.load()
			if err != nil {
				return err
			}
			return mendFolder(cmd, node.DataDir, replay)
		},
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&replay, "replay", false, "take nothing from the others, and go back to the last own snapshot that they agreed on")
	return cmd
}

func mendFolder(cmd *cobra.Command, path string, replay bool) error {
	// Opening the folder would make it.
	if _, err := os.Stat(path); err != nil {
		return fmt.Errorf("%w; name the data folder of a node that has run", err)
	}
	dir, err := vfs.Dir(path)
	if err != nil {
		return err
	}
	finding, err := divergence.RequestMend(dir, replay)
	switch {
	case errors.Is(err, vfs.ErrLocked):
		return fmt.Errorf("%s is in use; stop its node first", path)
	case errors.Is(err, divergence.ErrNoFinding):
		return fmt.Errorf("%s: %w; run this release on it, with the others, until `pawl status` shows its finding", path, err)
	case errors.Is(err, divergence.ErrSelfVouched):
		return fmt.Errorf("%s: %w; leave out --replay", path, err)
	case err != nil:
		return fmt.Errorf("%s: %w", path, err)
	}
	plan := "go back to the last snapshot that the members agreed on"
	if finding.Rivalled() {
		plan = "take the other members' snapshot"
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Start the member. It will %s, and keep its log.\n", plan)
	return err
}
