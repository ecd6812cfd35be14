package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

func newCheckCommand() *cobra.Command {
	var f nodeFlags
	cmd := &cobra.Command{
		Use:   "check [FOLDER]",
		Short: "Check a stopped node's data folder for damage",
		Long: `Read all of a stopped node's data folder, change nothing, and print any damage.
Name the folder, or the node with --config. The exit status is 1 if it is damaged, or
is not that node's. The last line then says what a start will mend, and what you must do.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && f.file != "" {
				return usagef("give FOLDER or --config, and not both")
			} else if len(args) == 1 {
				return checkFolder(cmd, args[0], nil)
			}
			node, err := f.load()
			if err != nil {
				return err
			}
			c, err := wormholes.LoadCluster(node.ClusterFile)
			if err != nil {
				return err
			}
			return checkFolder(cmd, node.DataDir, &folderOwner{c, node.Member})
		},
	}
	f.register(cmd)
	return cmd
}

// folderOwner is the member that a folder should belong to.
type folderOwner struct {
	cluster *cluster.Cluster
	member  int
}

// checkFolder says whose the folder is, if owner is nil.
func checkFolder(cmd *cobra.Command, path string, owner *folderOwner) error {
	dir, err := vfs.ReadOnlyDir(path)
	if err != nil {
		return err
	}
	// The check cannot be told to stop, and has nothing to undo.
	var report findings
	done := make(chan struct{})
	go func() {
		defer close(done)
		report.Report, err = store.Check(dir)
		if err == nil {
			var more []*store.DamageError
			more, report.lost, err = replica.Check(dir)
			report.Damage = append(report.Damage, more...)
		}
		if err == nil {
			report.base, err = base.Check(dir)
			report.Damage = append(report.Damage, report.base...)
		}
	}()
	select {
	case <-done:
	case <-cmd.Context().Done():
		return context.Cause(cmd.Context())
	}
	if err == nil && owner != nil {
		report.alone = len(owner.cluster.Chain.Latest().Members) == 1
		err = report.BelongsTo(owner.cluster.ID, owner.member)
	}
	if errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("%s is in use; stop its node first", path)
	} else if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	} else if report.Fresh {
		return fmt.Errorf("%s holds no data; name the data folder of a node that has run", path)
	}
	if owner == nil && !report.MetaLost {
		cmd.PrintErrf("The folder belongs to member %d of cluster %x.\n", report.Member, report.Cluster[:8])
	}
	var b strings.Builder
	for _, damage := range report.Damage {
		fmt.Fprintln(&b, printable(damage.Error()))
	}
	if report.TornBytes > 0 {
		fmt.Fprintf(&b, "The log ends with %d bytes of an unfinished write, which the node will drop.\n", report.TornBytes)
	}
	if len(report.Damage) == 0 {
		fmt.Fprintf(&b, "%s is sound.\n", printable(path))
	}
	if _, err := fmt.Fprint(cmd.OutOrStdout(), b.String()); err != nil || len(report.Damage) == 0 {
		return err
	}
	return fmt.Errorf("%s is damaged in %s; %s", path, count(len(report.Damage), "place"), report.verdict())
}
