package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const firstStartWarning = `WARNING: a member that has run before looks just the same when its data volume is not
mounted. If it has, the cluster can lose acknowledged entries, and give their indexes to
other messages. This cannot be undone. Go on only if member %d has never had another
data folder than %s.
`

func newMemberFirstStartCommand() *cobra.Command {
	var f nodeFlags
	var yes bool
	cmd := &cobra.Command{
		Use:   "first-start --config FILE",
		Short: "On a member's host, declare that it has never run on another data folder",
		Long: `Declare that a stopped member has never run on another data folder, so that it
helps to start a new cluster whose TPMs have lost power since enrolment. Run it on
the member's host, with the flags of "pawl run", and only if "pawl status" names it.`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			node, err := f.load()
			if err != nil {
				return err
			}
			origin, err := enrolledCounter(node)
			if err != nil {
				return err
			}
			cmd.PrintErrf(firstStartWarning, node.Member, printable(node.DataDir))
			if !yes {
				cmd.PrintErr(`Type "never" to go on: `)
				if !confirmed(cmd, "never") {
					return errors.New(`nothing was changed; type "never", or give --yes`)
				}
			}
			folder, err := vfs.Dir(node.DataDir)
			if err == nil {
				err = doubt.DeclareFirstStart(folder, origin)
			}
			switch {
			case errors.Is(err, vfs.ErrLocked):
				return fmt.Errorf("%s is in use; stop its node first", node.DataDir)
			case errors.Is(err, doubt.ErrNotNew):
				return fmt.Errorf("%s: %w; start the node, and do what \"pawl status\" says", node.DataDir, err)
			case err != nil:
				return err
			}
			cmd.PrintErrln("Done. Start the node again.")
			return nil
		},
	}
	f.register(cmd)
	f.registerOverrides(cmd)
	cmd.Flags().BoolVar(&yes, "yes", false, "do not ask first")
	return cmd
}

// enrolledCounter returns where the node's wormhole stood when it was enrolled.
func enrolledCounter(node *nodeconfig.Node) (uint64, error) {
	file, err := wormholes.LoadCluster(node.ClusterFile)
	if err != nil {
		return 0, err
	}
	seat, listed := file.Chain.Latest().Member(node.Member)
	if !listed {
		return 0, fmt.Errorf("%s does not list member %d; use the cluster file that \"pawl member add\" wrote", node.ClusterFile, node.Member)
	}
	verifier, err := wormholes.NewVerifier(wormholeid.Identity{Kind: wormholeid.Kind(seat.WormholeKind), Bytes: seat.WormholeIdentity})
	if err != nil {
		return 0, err
	}
	return verifier.Origin().ID, nil
}
