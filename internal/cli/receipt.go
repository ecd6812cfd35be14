package cli

import (
	"strconv"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

func newReceiptCommand() *cobra.Command {
	var f clientFlags
	var index uint64
	cmd := &cobra.Command{
		Use:   "receipt INDEX",
		Short: "Print the proof that an entry stands at INDEX",
		Long: `Print the proof that an entry stands at INDEX. It holds the entry too, and
anyone with the cluster file can check it with "pawl verify".`,
		Example: `  pawl receipt --cluster my-cluster/cluster.yaml 0 > hello.receipt`,
		Args:    arguments("INDEX"),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			index, err = strconv.ParseUint(args[0], 10, 64)
			if err != nil {
				return usagef("%q is not an index; give a number that \"pawl submit\" printed", args[0])
			}
			return nil
		},
		RunE: f.with(func(cmd *cobra.Command, c *client.Client, _ []string) error {
			receipt, err := c.Receipt(cmd.Context(), index)
			if err != nil {
				return err
			}
			_, err = cmd.OutOrStdout().Write(receipt)
			return err
		}),
	}
	f.register(cmd)
	return cmd
}
