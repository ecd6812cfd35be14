package cli

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

func newAgreeCommand() *cobra.Command {
	var (
		f        nodeFlags
		protocol string
		timeout  = duration(defaultTimeout)
	)
	cmd := &cobra.Command{
		Use:   "agree --protocol mr|bo NAME VALUE",
		Short: "Propose a value in a named agreement, and print the decision",
		Long: `Have a running node propose VALUE in the agreement called NAME, and print the
decision. Each operator proposes at their own node, and all get one decision.
Asking again gives the same decision, also after a restart.`,
		Example: `  pawl agree --config my-cluster/node1/node.yaml --protocol mr release v2`,
		Args:    arguments("NAME", "VALUE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if protocol != "mr" && protocol != "bo" {
				return usagef("give --protocol mr or --protocol bo")
			}
			if protocol == "bo" && args[1] != "0" && args[1] != "1" {
				return usagef("Ben-Or decides one bit; propose 0 or 1, or use --protocol mr")
			}
			node, err := f.load()
			if err != nil {
				return err
			}
			c, err := client.Open(node.ClusterFile, node.KeyFile, client.WithTimeout(time.Duration(timeout)))
			if err != nil {
				return err
			}
			defer c.Close()
			decision, err := c.Agree(cmd.Context(), protocol, args[0], []byte(args[1]))
			if err != nil {
				return err
			}
			return printValue(cmd.OutOrStdout(), decision)
		},
	}
	f.register(cmd)
	cmd.Flags().StringVar(&protocol, "protocol", "", "the `protocol`: mr for Mostefaoui-Raynal, or bo for Ben-Or, whose values are 0 and 1")
	cmd.Flags().Var(&timeout, "timeout", "how long to wait for the decision")
	return cmd
}
