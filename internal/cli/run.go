package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cli/tune"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/ownership"
	"github.com/pawl-bft/pawl/internal/version"
	"github.com/pawl-bft/pawl/node"
)

func newRunCommand() *cobra.Command {
	var f nodeFlags
	cmd := &cobra.Command{
		Use:   "run --config FILE",
		Short: "Run one member until SIGTERM or SIGINT",
		Long: `Run one member until SIGTERM or SIGINT. It logs to stderr, and says little while
all is well.

Each flag below overrides a key of the node's file, and so does a variable:
log.level is --log-level and PAWL_LOG_LEVEL. The flag wins.`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := f.load()
			if err != nil {
				return err
			}
			tune.Collector()
			tune.Timers()
			logger := detachLog(cmd, func(w io.Writer) slog.Handler { return nodeHandler(w, settings) })
			n, err := node.Start(cmd.Context(), node.Options{ConfigFile: settings.File, Settings: f.settings(), Logger: logger})
			if errors.Is(err, context.Canceled) && cmd.Context().Err() != nil {
				return nil
			} else if err != nil {
				return explainDenial(err, settings)
			}
			logger = logger.With("member", settings.Member)
			logger.Info("started", "version", version.String(), "wormhole", settings.Wormhole.Address, "data", settings.DataDir, "monitor", cmp.Or(settings.Monitor, "off"))
			// To wait for a quorum would hold up the boot of a host that is first up.
			notify(logger, daemon.SdNotifyReady)
			defer context.AfterFunc(cmd.Context(), func() {
				notify(logger, daemon.SdNotifyStopping)
				_ = n.Close() // Wait returns the same error.
			})()
			if err := n.Wait(); err != nil {
				logger.Error("stopped", "error", explainDenial(err, settings))
				return errReported
			}
			logger.Info("stopped")
			return nil
		},
	}
	f.register(cmd)
	f.registerOverrides(cmd)
	return cmd
}

// explainDenial says whose file has kept the member out, and how to hand it over. The
// cluster file is not among the member's own, since clients may share it.
func explainDenial(err error, s *nodeconfig.Node) error {
	return ownership.Explain(err, s.File, s.KeyFile, s.Wormhole.Dir, s.DataDir)
}

// notify tells systemd, if that started the process.
func notify(logger *slog.Logger, state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		logger.Warn("cannot notify systemd: check NOTIFY_SOCKET", "error", err)
	}
}

func nodeHandler(w io.Writer, settings *nodeconfig.Node) slog.Handler {
	options := &slog.HandlerOptions{Level: settings.LogLevel}
	if settings.LogJSON {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}
