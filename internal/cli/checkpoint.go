package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

func newCheckpointCommand() *cobra.Command {
	var f clientFlags
	var since string
	cmd := &cobra.Command{
		Use:   "checkpoint",
		Short: "Print the newest checkpoint, or the proof that it extends an older one",
		Example: `  pawl checkpoint > monday
  pawl checkpoint --since monday > tuesday
  pawl verify --since monday tuesday`,
		Args: arguments(),
		RunE: f.with(func(cmd *cobra.Command, c *client.Client, _ []string) error {
			text, err := newestCheckpoint(cmd, c, since)
			if err != nil {
				return err
			}
			_, err = cmd.OutOrStdout().Write(text)
			return err
		}),
	}
	f.register(cmd)
	cmd.Flags().StringVar(&since, "since", "", "print a consistency proof from the checkpoint, receipt or proof in this `file`")
	return cmd
}

func newestCheckpoint(cmd *cobra.Command, c *client.Client, since string) ([]byte, error) {
	if since != "" {
		older, err := readCheckpoint(cmd, c.Verifier(), since)
		if err != nil {
			return nil, err
		}
		return c.ConsistencyProof(cmd.Context(), older)
	}
	newest, err := c.Checkpoint(cmd.Context())
	if err == nil && newest.Size == 0 {
		return nil, errors.New("the log is empty, so it has no checkpoint; submit a message first")
	}
	return newest.Text, err
}
