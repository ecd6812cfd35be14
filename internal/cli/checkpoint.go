package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

func newCheckpointCommand() *cobra.Command {
	var f clientFlags
	var since sinceFlags
	cmd := &cobra.Command{
		Use:   "checkpoint",
		Short: "Print the newest checkpoint, or the proof that it extends an older one",
		Example: `  pawl checkpoint > monday
  pawl checkpoint --since monday > tuesday
  pawl verify --since monday tuesday`,
		Args: arguments(),
		RunE: f.with(func(cmd *cobra.Command, c *client.Client, _ []string) error {
			text, err := newestCheckpoint(cmd, c, f.cluster, since)
			if err != nil {
				return err
			}
			_, err = cmd.OutOrStdout().Write(text)
			return err
		}),
	}
	f.register(cmd)
	since.register(cmd, "print a consistency proof from the checkpoint, receipt or proof in this `file`")
	return cmd
}

func newestCheckpoint(cmd *cobra.Command, c *client.Client, file clusterFlag, since sinceFlags) ([]byte, error) {
	if err := since.check(); err != nil {
		return nil, err
	}
	if since.file != "" {
		older, err := since.read(cmd, c.Verifier())
		if err != nil {
			return nil, err
		}
		proof, err := c.ConsistencyProof(cmd.Context(), older)
		return proof, since.explain(err, file, older)
	}
	newest, err := c.Checkpoint(cmd.Context())
	if err == nil && newest.Size == 0 {
		return nil, errors.New("the log is empty, so it has no checkpoint; submit a message first")
	}
	return newest.Text, err
}
