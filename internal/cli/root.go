// Package cli is the pawl command line, with one file for each command.
//
// Results go to stdout and all else to stderr. The exit status is 0 on success,
// 1 on failure and 2 on wrong usage.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/sim/catalog"
	"github.com/pawl-bft/pawl/internal/version"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func commands() []*cobra.Command {
	return []*cobra.Command{
		newAgreeCommand(),
		newBackupCommand(),
		newBenchCommand(),
		newCheckCommand(),
		newCheckpointCommand(),
		newDemoCommand(),
		newGatewayCommand(),
		newInitCommand(),
		newKeyCommand(),
		newKVCommand(),
		newLogCommand(),
		newMemberCommand(),
		newMendCommand(),
		newReceiptCommand(),
		newRestoreCommand(),
		newRunCommand(),
		newStatusCommand(),
		newSubmitCommand(),
		newVerifyCommand(),
		newSimCommand(catalog.All()),
		newWormholeCommand(),
		newEnrolCommand(),
		newVersionCommand(),
	}
}

// Main runs the program and returns its exit status. The first SIGINT or SIGTERM
// asks the command to stop, and another a second later ends the process.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// Some supervisors signal both a process and its group, which is one request.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })
	return Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
}

// Run is Main with the given arguments and streams.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd(args...)
	started := false
	prepare(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	if detached, ok := cmd.ErrOrStderr().(*outlet); ok {
		stderr = detached
		defer detached.flush(exitPatience)
	}
	if err == nil {
		return 0
	} else if errors.Is(err, errReported) {
		return exitFailure
	}
	for line := range strings.Lines(strings.TrimSpace(err.Error())) {
		fmt.Fprintln(stderr, "pawl:", printable(strings.TrimSuffix(line, "\n")))
	}
	if _, misused := errors.AsType[usageError](err); misused || !started {
		fmt.Fprintf(stderr, "Run \"%s --help\" for usage.\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailure
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "pawl",
		Short: "An ordered, tamper-evident log that stays correct while f of its 2f+1 nodes lie",
		Long: `Pawl is an ordered, tamper-evident log that stays correct while f of its 2f+1
nodes lie. Start with "pawl demo".`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate(versionLine())
	root.AddCommand(commands()...)
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = func(_ *cobra.Command, topic []string) error {
			if cmd, rest, _ := root.Find(topic); len(rest) > 0 {
				return noSuchCommand(cmd, rest)
			}
			return nil
		}
	}
	return root
}

// prepare lets Run tell wrong usage from failure. cobra reports both alike, but
// it finds wrong usage before a command starts.
func prepare(cmd *cobra.Command, started *bool) {
	if !cmd.Runnable() {
		// Left alone, cobra would print help and report success.
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, noSuchCommand
		cmd.SuggestionsMinimumDistance = 2
		cmd.SetFlagErrorFunc(func(failed *cobra.Command, err error) error {
			// A flag after a mistyped command is unknown only because the command is.
			if failed == cmd && cmd.Flags().NArg() > 0 {
				return noSuchCommand(cmd, cmd.Flags().Args())
			}
			return err
		})
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

func noSuchCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.PrintErrln(cmd.UsageString())
		return usagef("name a command")
	}
	if meant := cmd.SuggestionsFor(args[0]); len(meant) > 0 {
		return usagef("unknown command %q; did you mean %q?", args[0], meant[0])
	}
	return usagef("unknown command %q", args[0])
}

// errReported is a failure that the command has explained in its own way.
var errReported = errors.New("failed")

// usageError makes the program exit with status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// arguments requires exactly the named arguments.
func arguments(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return usagef("missing %s", strings.Join(names[len(args):], " and "))
		case len(args) > len(names):
			return usagef("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}
