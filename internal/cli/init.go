package cli

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

type initFlags struct {
	options          setup.Options
	writers, readers []string
	journal          string
	snapshotInterval string
	restore          restoreFlag
}

func newInitCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init --dir FOLDER",
		Short: "Make the keys, wormholes and files of a new cluster",
		Long: `Make the keys, wormholes and files of a new cluster, in a new or empty folder.

Only the client key that init makes may write and read, unless --writers and
--readers say otherwise. "pawl member clients" changes both lists later.

With --restore the log begins with that of a backup, and so does the application's
state. It is still a new cluster, with its own id and keys.`,
		Example: `  pawl init --dir my-cluster
  pawl init --dir my-cluster --tpm unix:/run/a.sock,unix:/run/b.sock,unix:/run/c.sock`,
		Args: arguments(),
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.options.Dir, "dir", "", "the `folder` to make")
	flags.IntVar(&f.options.Nodes, "nodes", 0, "`number` of members (default 3, or one for each TPM or address)")
	flags.IntVar(&f.options.BasePort, "base-port", setup.DefaultBasePort, "first of the 100 loopback `ports` to use")
	flags.StringSliceVar(&f.options.Addresses, "addresses", nil, "each member's `HOST:PORT` or quic://HOST:PORT, instead of loopback")
	flags.StringSliceVar(&f.options.TPMs, "tpm", nil, "each member's TPM `address`: /dev/tpmrm0, unix:PATH or tcp:HOST:PORT (default soft wormholes)")
	flags.StringVar(&f.journal, "journal", "auto", "journal `mode` of the wormholes: auto, on or off")
	flags.StringVar(&f.options.OwnerPasswordFile, "owner-password-file", "", "`file` with the TPMs' owner password")
	flags.StringVar(&f.options.EndorsementPasswordFile, "endorsement-password-file", "", "`file` with the TPMs' endorsement password")
	flags.StringSliceVar(&f.writers, "writers", nil, "`ids` of more keys that may write, or all")
	flags.StringSliceVar(&f.readers, "readers", nil, "`ids` of more keys that may read, or all")
	flags.Uint64Var(&f.options.Retain, "retain", 0, "`count` of newest messages that each member keeps (default all)")
	flags.StringVar(&f.snapshotInterval, "snapshot-interval", config.FormatSize(cluster.DefaultSnapshotInterval), "`size` ordered between two snapshots")
	registerFounding(cmd, &f.options.Features)
	f.restore.register(cmd)
	return cmd
}

func (f *initFlags) run(cmd *cobra.Command, _ []string) error {
	if err := f.parse(cmd); err != nil {
		return usageError{err}
	}
	old, err := f.restore.open(cmd, f.options.Features)
	if err != nil {
		return err
	}
	defer old.close()
	f.options.Restored = old.from()
	layout, err := setup.Init(cmd.Context(), f.options)
	if err != nil {
		return err
	}
	c, err := wormholes.LoadCluster(layout.ClusterFile())
	if err != nil {
		return err
	}
	old.describe(cmd)
	for _, m := range c.Members {
		if err := old.install(cmd, layout, m.Number); err != nil {
			return err
		}
	}
	describeCluster(cmd, c, layout)
	return nil
}

func (f *initFlags) parse(cmd *cobra.Command) (err error) {
	o := &f.options
	switch {
	case o.Dir == "":
		return errors.New("no folder is named; give --dir FOLDER")
	case o.Nodes == 0 && cmd.Flags().Changed("nodes"), o.BasePort == 0:
		return errors.New("--nodes and --base-port cannot be 0; leave them out for their defaults")
	case len(o.TPMs) == 0 && cmd.Flags().Changed("tpm"):
		return errors.New("--tpm is empty; give one address for each node, or leave it out for soft wormholes")
	}
	o.Journal, err = wormholes.ParseJournal(f.journal)
	if err != nil {
		return fmt.Errorf("--journal: %w", err)
	}
	o.Writers, err = parseAccess(f.writers)
	if err != nil {
		return fmt.Errorf("--writers: %w", err)
	}
	o.Readers, err = parseAccess(f.readers)
	if err != nil {
		return fmt.Errorf("--readers: %w", err)
	}
	o.SnapshotInterval, err = config.ParseSize(f.snapshotInterval, cluster.MinSnapshotInterval, cluster.MaxSnapshotInterval)
	if err != nil {
		return fmt.Errorf("--snapshot-interval: %w", err)
	}
	return o.Check()
}

func parseAccess(ids []string) (cluster.Access, error) {
	if slices.Equal(ids, []string{"all"}) {
		return cluster.Everyone(), nil
	}
	keys := make([]ed25519.PublicKey, len(ids))
	for i, id := range ids {
		var err error
		keys[i], err = cluster.ParsePublicKey(id)
		if err != nil {
			return cluster.Access{}, err
		}
	}
	return cluster.Only(keys...), nil
}

func describeCluster(cmd *cobra.Command, c *cluster.Cluster, layout setup.Layout) {
	cmd.PrintErrf("Made a cluster of %s, which tolerates %d faulty.\n", count(len(c.Members), "member"), c.F())
	if slices.ContainsFunc(c.Members, func(m cluster.Member) bool { return m.Wormhole.Identity.Kind == wormholeid.Soft }) {
		cmd.PrintErrln("Soft wormholes are for development: a member's host can make one lie. Use --tpm for real work.")
	}
	cmd.PrintErrln("Start each member:")
	for _, m := range c.Members {
		cmd.PrintErrln("  pawl run --config", shellWord(layout.NodeFile(m.Number)))
	}
	cmd.PrintErrf("Then submit a message:\n  pawl submit --cluster %s hello\n", shellWord(layout.ClusterFile()))
}
