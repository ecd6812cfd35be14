package cli

import (
	"crypto/sha256"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/gateway"
	"github.com/pawl-bft/pawl/internal/version"
)

const gatewayTokenVariable = "PAWL_GATEWAY_TOKEN"

type gatewayFlags struct {
	clientFlags
	listen, tokenFile, state, stateSize string
	keyLifetime                         duration
}

func newGatewayCommand() *cobra.Command {
	f := gatewayFlags{keyLifetime: duration(gateway.DefaultKeyLifetime)}
	cmd := &cobra.Command{
		Use:   "gateway",
		Short: "Serve the cluster over HTTP, verified, until SIGTERM or SIGINT",
		Long: `Serve the cluster over HTTP, verified, until SIGTERM or SIGINT. It prints its URL
once it listens, and describes its routes at /v1/openapi.yaml.

Whoever can call it acts with the client's key. So it listens on loopback, and
needs a token to listen anywhere else.`,
		Example: `  pawl gateway --cluster D/cluster.yaml &
  curl --data-binary hello http://` + gateway.DefaultAddress + `/v1/messages`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", gateway.DefaultAddress, "the `address` to listen on; port 0 picks a free one")
	flags.StringVar(&f.tokenFile, "token-file", "", "require the bearer token in this `file` (default: the token in $"+gatewayTokenVariable+", if any)")
	flags.StringVar(&f.state, "state", "", "the `file` that keeps idempotency keys (default: one for each cluster and key, in ~/.local/state/pawl)")
	flags.StringVar(&f.stateSize, "state-size", config.FormatSize(gateway.DefaultStateSize), "the `size` of the records kept for idempotency keys")
	flags.Var(&f.keyLifetime, "key-lifetime", "how long to keep an idempotency key")
	return cmd
}

func (f *gatewayFlags) run(cmd *cobra.Command) error {
	o, err := f.options()
	if err != nil {
		return err
	}
	clusterFile, err := f.cluster.path()
	if err != nil {
		return err
	}
	file, err := wormholes.LoadCluster(clusterFile)
	if err != nil {
		return err
	}
	o.Client, err = f.open()
	if err != nil {
		return err
	}
	defer o.Client.Close()
	o.Cluster, o.Logger = file.ID, detachLog(cmd, textHandler)
	if o.StateFile == "" {
		o.StateFile, err = defaultGatewayState(file.ID, o.Client.ID())
		if err != nil {
			return err
		}
	}
	g, err := gateway.Listen(o)
	if err != nil {
		return err
	}
	if host, _, _ := net.SplitHostPort(o.Listen); !gateway.Loopback(host) {
		o.Logger.Warn("the token and all data cross the network in the clear; put a TLS proxy or a tunnel in front")
	}
	o.Logger.Info("started", "version", version.String(), "listen", g.Address().String(), "client", o.Client.ID(), "state", o.StateFile)
	// stdout often goes to the same reader as the log.
	fmt.Fprintf(&outlet{to: cmd.OutOrStdout()}, "http://%s\n", g.Address())
	if err := g.Serve(cmd.Context()); err != nil {
		return err
	}
	o.Logger.Info("stopped")
	return nil
}

// options checks the flags that need no cluster.
func (f *gatewayFlags) options() (o gateway.Options, err error) {
	o = gateway.Options{Listen: f.listen, StateFile: f.state, KeyLifetime: time.Duration(f.keyLifetime), Timeout: time.Duration(f.timeout)}
	o.StateSize, err = config.ParseSize(f.stateSize, 1<<20, 64<<30)
	if err != nil {
		return o, usagef("--state-size: %w", err)
	}
	o.Token, err = f.token()
	if err != nil {
		return o, err
	}
	if _, err := gateway.BindAddress(f.listen, o.Token); err != nil {
		return o, usagef("--listen: %w", err)
	}
	return o, nil
}

// token has no flag of its own, since any user can read a process's arguments.
// An empty one is an error: it is more likely a slip than a wish for none.
func (f *gatewayFlags) token() (token gateway.Token, err error) {
	source := gatewayTokenVariable
	text, given := os.LookupEnv(source)
	if f.tokenFile != "" {
		source = f.tokenFile
		text, err = config.ReadText(source)
		if err != nil {
			return token, err
		}
	} else if !given {
		return token, nil
	}
	token, err = gateway.ParseToken(text)
	if err != nil {
		return token, fmt.Errorf("%s: %w", source, err)
	}
	return token, nil
}

// defaultGatewayState depends on nothing that may differ after a restart, such as
// the port or the working folder. The key's own folder may be read-only.
func defaultGatewayState(clusterID [32]byte, key string) (string, error) {
	name := fmt.Sprintf("gateway-%.8x.db", sha256.Sum256(append(clusterID[:], key...)))
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "pawl", name), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("there is no place to keep idempotency keys: %w; name a file with --state", err)
	}
	return filepath.Join(home, ".local", "state", "pawl", name), nil
}
