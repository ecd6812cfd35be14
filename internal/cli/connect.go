package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

// open returns a client for the cluster that the flags name.
func (f *clientFlags) open() (*client.Client, error) {
	clusterFile, keyFile, err := f.files()
	if err != nil {
		return nil, err
	}
	// The client takes wormhole identities on trust. With a damaged one it would only
	// find that no member knows the cluster's id.
	if _, err := wormholes.LoadCluster(clusterFile); err != nil {
		return nil, err
	}
	c, err := client.Open(clusterFile, keyFile, client.WithTimeout(time.Duration(f.timeout)))
	if missing, ok := errors.AsType[*fs.PathError](err); ok && missing.Path == keyFile && f.key == "" {
		return nil, fmt.Errorf("%w; name the client's key with --key", err)
	}
	return c, err
}

// with makes the RunE of a command that needs a client.
func (f *clientFlags) with(run func(cmd *cobra.Command, c *client.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := f.open()
		if err != nil {
			return err
		}
		defer c.Close()
		return run(cmd, c, args)
	}
}
