package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
)

// sinceFlags name the older end of a consistency proof.
type sinceFlags struct {
	file string
	// cluster is the file of the cluster that signed it, if that is another.
	cluster string
}

func (f *sinceFlags) register(cmd *cobra.Command, help string) {
	cmd.Flags().StringVar(&f.file, "since", "", help)
	cmd.Flags().StringVar(&f.cluster, "since-cluster", "", "the old cluster's `file`, if --since is from before a restore")
}

func (f *sinceFlags) check() error {
	if f.cluster != "" && f.file == "" {
		return usagef("--since-cluster needs --since FILE")
	}
	return nil
}

// read verifies the older checkpoint. own is the verifier of the newer one's cluster.
func (f *sinceFlags) read(cmd *cobra.Command, own *client.Verifier) (client.Checkpoint, error) {
	if f.cluster == "" {
		older, err := readCheckpoint(cmd, own, f.file)
		if errors.Is(err, client.ErrOtherCluster) {
			err = fmt.Errorf("%w\nif it is from before a restore, give the old cluster's file with --since-cluster", err)
		}
		return older, err
	}
	old, err := client.NewVerifier(f.cluster)
	if err != nil {
		return client.Checkpoint{}, err
	}
	return readCheckpoint(cmd, old, f.file)
}

// explain adds the cause to the failure of a proof, if a restore has lost part of the
// older log.
func (f *sinceFlags) explain(err error, newer clusterFlag, older client.Checkpoint) error {
	if f.cluster == "" || !errors.Is(err, client.ErrBadProof) && !errors.Is(err, client.ErrNoEntry) {
		return err
	}
	path, _ := newer.path() // The caller has read the file.
	c, loadErr := cluster.Load(path)
	if loadErr != nil || c.Restored == nil || older.Size <= c.Restored.Size {
		return err
	}
	return fmt.Errorf("%w\nthe backup ended before %s, which the restore has lost", err, span(c.Restored.Size, older.Size))
}
