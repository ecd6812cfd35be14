package cli

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pawl-bft/pawl/internal/backup"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// restoreFlag is --restore, of the commands that make a cluster.
type restoreFlag struct {
	path string
}

func (f *restoreFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.path, "restore", "", "begin the new cluster's log with the one in this backup `folder`")
}

// restoration is a backup that is being restored. All its methods do nothing if it is nil.
type restoration struct {
	backup.Restoration
	path   string
	backup *backup.Backup
}

// open verifies the backup. It returns nil without the flag. features is --features.
func (f *restoreFlag) open(cmd *cobra.Command, features []string) (*restoration, error) {
	if !cmd.Flags().Changed("restore") {
		return nil, nil
	} else if f.path == "" {
		return nil, usagef("--restore is empty; name a backup, or leave it out to begin with an empty log")
	}
	meter := newMeter(cmd)
	defer meter.end()
	b, err := openBackup(cmd, f.path, nil, meter)
	if err != nil {
		return nil, err
	}
	if slices.Equal(features, []string{feature.None}) {
		features = nil
	}
	prepared, err := b.Restore(cmd.Context(), features)
	if err != nil {
		return nil, errors.Join(restoreError(f.path, err), b.Close())
	}
	return &restoration{Restoration: prepared, path: f.path, backup: b}, nil
}

func restoreError(path string, err error) error {
	switch {
	case errors.Is(err, backup.ErrFeatures):
		err = fmt.Errorf("%w; give --features with all of the application's features, oldest first", err)
	case errors.Is(err, backup.ErrUnfinished):
		err = errUnfinished
	}
	return backupError(path, err)
}

func (r *restoration) close() {
	if r != nil {
		_ = r.backup.Close() // It was only read.
	}
}

func (r *restoration) from() *restored.From {
	if r == nil {
		return nil
	}
	return r.From
}

// describe says what the new cluster has of the old log, and what is lost.
func (r *restoration) describe(cmd *cobra.Command) {
	if r == nil {
		return
	}
	describeBackup(cmd, r.path, r.backup.Summary())
	first, size := r.From.Pruned.Size, r.From.Size
	if first < size {
		cmd.PrintErrf("The new cluster's log holds %s of it.\n", span(first, size))
	}
	if size > 0 {
		cmd.PrintErrf("The last index is %d. ", size-1)
	}
	cmd.PrintErrf("Whatever the old cluster ordered from index %d on is lost, and the new one gives those indexes out again.\n", size)
	cmd.PrintErrln("Never start the old members again. Keep the old cluster file, which still verifies the old receipts.")
}

// install gives the base to a member that init has made.
func (r *restoration) install(cmd *cobra.Command, layout setup.Layout, member int) error {
	if r == nil {
		return nil
	}
	if err := installBase(cmd, r.Image, r.From, layout.DataDir(member)); err != nil {
		return fmt.Errorf("%w\nthe cluster is made, but a member lacks the old log; finish with: pawl restore --config %s %s",
			err, shellWord(layout.NodeFile(member)), shellWord(r.path))
	}
	return nil
}

func newRestoreCommand() *cobra.Command {
	var f nodeFlags
	cmd := &cobra.Command{
		Use:   "restore --config FILE BACKUP",
		Short: "Give a member of a restored cluster the old log",
		Long: `Write the old log into a stopped member's data folder, from the backup that was
given to "pawl enrol assemble --restore". One member is enough, since the others fetch
it from those that have it. Run again, it writes only what is missing or damaged.

"pawl init --restore" does this for its members by itself.`,
		Args: arguments("BACKUP"),
		RunE: func(cmd *cobra.Command, args []string) error {
			node, err := f.load()
			if err != nil {
				return err
			}
			return restoreNode(cmd, node, args[0])
		},
	}
	f.register(cmd)
	cmd.Flags().String("data", "", "the data `folder`, instead of the one in the settings")
	f.overrides = map[string]*pflag.Flag{"data": cmd.Flags().Lookup("data")}
	return cmd
}

func restoreNode(cmd *cobra.Command, node *nodeconfig.Node, path string) error {
	c, err := wormholes.LoadCluster(node.ClusterFile)
	if err != nil {
		return err
	}
	if c.Restored == nil {
		return fmt.Errorf("%s is of a cluster that was not restored; a backup makes a new cluster, "+
			`with "pawl init --restore" or "pawl enrol assemble --restore"`, node.ClusterFile)
	}
	if err := refuseForeignFolder(c, node.DataDir); err != nil {
		return err
	}
	meter := newMeter(cmd)
	b, err := openBackup(cmd, path, nil, meter)
	if err != nil {
		return err
	}
	defer b.Close()
	image, err := b.Image(cmd.Context())
	meter.end()
	if err != nil {
		return restoreError(path, err)
	}
	if err := installBase(cmd, image, c.Restored, node.DataDir); errors.Is(err, base.ErrOtherImage) {
		return fmt.Errorf("%w; use the backup of cluster %x with %s, as it was when the cluster was made",
			backupError(path, err), c.Restored.Cluster[:8], entries(c.Restored.Size))
	} else if err != nil {
		return err
	}
	cmd.PrintErrf("%s holds the old log. Start the member.\n", printable(node.DataDir))
	return nil
}

// refuseForeignFolder protects the old cluster's data, which may still lie where the new
// one's is to go.
func refuseForeignFolder(c *cluster.Cluster, path string) error {
	dir, err := vfs.Dir(path)
	if err != nil {
		return err
	}
	owner, _, err := store.OwnerOf(dir)
	switch {
	case errors.Is(err, store.ErrNotHeld):
		return nil
	case errors.Is(err, vfs.ErrLocked):
		return fmt.Errorf("%s is in use; stop its node first", path)
	case err != nil:
		return fmt.Errorf("%s: %w", path, err)
	case owner != c.ID:
		return fmt.Errorf("%s belongs to cluster %x, not %x; move it away", path, owner[:8], c.ID[:8])
	}
	return nil
}

func installBase(cmd *cobra.Command, image *base.Image, from *restored.From, path string) error {
	dir, err := vfs.Dir(path)
	if err != nil {
		return err
	}
	lock, err := dir.Lock()
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	meter := newMeter(cmd)
	defer meter.end()
	err = image.Install(cmd.Context(), dir, from, func(done, total uint64) { meter.show(backup.Installing, done, total) })
	return errors.Join(err, lock.Close())
}
