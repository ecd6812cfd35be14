package cli

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/ownership"
)

const defaultTimeout = 30 * time.Second

// duration is a flag that says how to mend a number without a unit.
type duration time.Duration

func (d *duration) String() string { return time.Duration(*d).String() }
func (*duration) Type() string     { return "duration" }

func (d *duration) Set(text string) error {
	parsed, err := config.ParseDuration(text)
	*d = duration(parsed)
	return err
}

// clusterFlag is --cluster.
type clusterFlag struct {
	file string
}

func (f *clusterFlag) register(cmd *cobra.Command) {
	cmd.PersistentFlags().StringVar(&f.file, "cluster", "", "the cluster `file` (default $PAWL_CLUSTER)")
}

func (f *clusterFlag) path() (string, error) {
	path := cmp.Or(f.file, os.Getenv("PAWL_CLUSTER"))
	if path == "" {
		return "", usagef("no cluster is named; give --cluster FILE or set PAWL_CLUSTER")
	}
	return path, nil
}

// clientFlags are the flags of every command that talks to a cluster.
type clientFlags struct {
	cluster clusterFlag
	key     string
	timeout duration
}

func (f *clientFlags) register(cmd *cobra.Command) {
	f.cluster.register(cmd)
	f.timeout = cmp.Or(f.timeout, duration(defaultTimeout))
	cmd.PersistentFlags().StringVar(&f.key, "key", "", "the client's key `file` (default $PAWL_CLIENT_KEY, or client.key beside the cluster file)")
	cmd.PersistentFlags().Var(&f.timeout, "timeout", "how long to wait without progress")
}

func (f *clientFlags) files() (clusterFile, keyFile string, err error) {
	clusterFile, err = f.cluster.path()
	return clusterFile, cmp.Or(f.key, os.Getenv("PAWL_CLIENT_KEY"), filepath.Join(filepath.Dir(clusterFile), "client.key")), err
}

// nodeFlags are the flags of every command that acts for one node.
type nodeFlags struct {
	file      string
	overrides map[string]*pflag.Flag
}

func (f *nodeFlags) register(cmd *cobra.Command) {
	cmd.PersistentFlags().StringVar(&f.file, "config", "", "the node's settings `file` (default $PAWL_CONFIG)")
}

// registerOverrides adds a flag for each of the node's settings.
func (f *nodeFlags) registerOverrides(cmd *cobra.Command) {
	f.overrides = map[string]*pflag.Flag{}
	for _, s := range nodeconfig.Settings() {
		cmd.Flags().String(s.Flag(), "", s.Help)
		f.overrides[s.Key] = cmd.Flags().Lookup(s.Flag())
	}
}

// settings returns the overrides that were given.
func (f *nodeFlags) settings() map[string]string {
	values := map[string]string{}
	for key, flag := range f.overrides {
		if flag.Changed {
			values[key] = flag.Value.String()
		}
	}
	return values
}

func (f *nodeFlags) load() (*nodeconfig.Node, error) {
	path := cmp.Or(f.file, os.Getenv("PAWL_CONFIG"))
	if path == "" {
		return nil, usagef("no node is named; give --config FILE or set PAWL_CONFIG")
	}
	node, err := nodeconfig.Load(path, f.settings())
	if mistake, ok := errors.AsType[*config.FieldError](err); ok && strings.HasPrefix(mistake.Override, "--") {
		return nil, usageError{err}
	}
	return node, ownership.Explain(err)
}
