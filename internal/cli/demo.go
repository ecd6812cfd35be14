package cli

import (
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cli/demo"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch three nodes order messages through a stop and a lie",
		Long: `Start three nodes in a temporary folder, order messages from several clients,
stop a node and bring it back, make one lie, and clean up. It uses swtpm if that
is installed, and soft wormholes if not.`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Neither a closed pipe or terminal nor a second Ctrl-C may skip the
			// cleaning up.
			signal.Ignore(syscall.SIGPIPE)
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP, syscall.SIGINT)
			defer stop()
			return demo.Run(ctx, cmd.OutOrStdout())
		},
	}
}
