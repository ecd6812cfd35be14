package cli

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster"
)

func newKeyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "key", Short: "Make a key, or show its id"}
	cmd.AddCommand(&cobra.Command{
		Use:   "new FILE",
		Short: "Write a new key to FILE, and print its id",
		Args:  arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			key := cluster.NewKey()
			if err := cluster.SaveKey(args[0], key); errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s already exists; name a new file, because a key is never overwritten", args[0])
			} else if err != nil {
				return err
			}
			return printKeyID(cmd, key)
		},
	}, &cobra.Command{
		Use:   "show FILE",
		Short: "Print the id of the key in FILE, as the cluster file lists it",
		Args:  arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			key, err := cluster.LoadKey(args[0])
			if err != nil {
				return err
			}
			return printKeyID(cmd, key)
		},
	})
	return cmd
}

func printKeyID(cmd *cobra.Command, key ed25519.PrivateKey) error {
	_, err := fmt.Fprintln(cmd.OutOrStdout(), cluster.PeerID(cluster.PublicKey(key)))
	return err
}
