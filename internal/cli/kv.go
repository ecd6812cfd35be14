package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

func newKVCommand() *cobra.Command {
	var f clientFlags
	cmd := &cobra.Command{
		Use:   "kv",
		Short: "Use the built-in key-value store",
		Long: `Use the built-in key-value store. A missing key or a failed cas exits with 1.
Put -- before a key or value that begins with a dash.`,
	}
	f.register(cmd)
	add := func(use, short string, call func(*cobra.Command, client.KV, []string) error) {
		cmd.AddCommand(&cobra.Command{
			Use:   use,
			Short: short,
			Args:  arguments(strings.Fields(use)[1:]...),
			RunE: f.with(func(cmd *cobra.Command, c *client.Client, args []string) error {
				if err := call(cmd, c.KV(), args); err != nil {
					return fmt.Errorf("%s %.80q: %w", cmd.Name(), args[0], err)
				}
				return nil
			}),
		})
	}
	add("put KEY VALUE", "Set a key", func(cmd *cobra.Command, kv client.KV, args []string) error {
		return kv.Put(cmd.Context(), args[0], []byte(args[1]))
	})
	add("get KEY", "Print a key's value", func(cmd *cobra.Command, kv client.KV, args []string) error {
		value, err := kv.Get(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return printValue(cmd.OutOrStdout(), value)
	})
	add("delete KEY", "Remove a key", func(cmd *cobra.Command, kv client.KV, args []string) error {
		return kv.Delete(cmd.Context(), args[0])
	})
	add("cas KEY OLD NEW", "Set a key to NEW if it holds OLD", func(cmd *cobra.Command, kv client.KV, args []string) error {
		return kv.CompareAndSwap(cmd.Context(), args[0], []byte(args[1]), []byte(args[2]))
	})
	return cmd
}
