package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/tpmtest"
)

func newWormholeTestCommand() *cobra.Command {
	var f wormholeFlags
	var dir string
	var before, after, clean bool
	cmd := &cobra.Command{
		Use:   "test --tpm ADDRESS",
		Short: "Check that a TPM keeps the promises that Pawl rests on",
		Long: `Check that a TPM keeps the promises that Pawl rests on, and time its commands.

The test makes wormholes of its own, uses them honestly and as a lying host would,
and removes them. It touches no other key or index, and writes the TPM's flash
fewer than 100 times. If it is killed, the next test or --clean removes what is left.

To see what the TPM remembers, run it with --before-reboot, then reboot or cut the
power, and run it with --after-reboot.

The report on stdout is safe to share. The reasons for failed checks go to stderr,
and may name paths. It exits 1 if a check fails, or if the test cannot finish.`,
		Example: `  pawl wormhole test --tpm /dev/tpmrm0 > report.txt
  pawl wormhole test --tpm /dev/tpmrm0 --before-reboot
  pawl wormhole test --tpm /dev/tpmrm0 --after-reboot`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			options, err := tpmTestOptions(cmd, &f, dir)
			if err != nil {
				return err
			}
			for step, given := range map[tpmtest.Step]bool{tpmtest.BeforeReboot: before, tpmtest.AfterReboot: after, tpmtest.Clean: clean} {
				if given {
					options.Step = step
				}
			}
			return runTPMTest(cmd, options)
		},
	}
	f.registerTPM(cmd)
	f.registerOwner(cmd)
	f.registerNode(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&before, "before-reboot", false, "keep two wormholes for --after-reboot")
	flags.BoolVar(&after, "after-reboot", false, "check the wormholes that --before-reboot has kept, and remove them")
	flags.BoolVar(&clean, "clean", false, "only remove what an earlier test has left")
	flags.StringVar(&dir, "state", "", "`folder` for the test's files (default one in ~/.local/state)")
	flags.Lookup("tpm").Usage = "the TPM's `address`: /dev/tpmrm0, /dev/tpm0, unix:PATH or tcp:HOST:PORT"
	cmd.MarkFlagsMutuallyExclusive("before-reboot", "after-reboot", "clean")
	return cmd
}

func tpmTestOptions(cmd *cobra.Command, f *wormholeFlags, dir string) (o tpmtest.Options, err error) {
	settings, err := f.settings(cmd)
	if err != nil {
		return o, err
	}
	if settings.Soft() {
		return o, usagef("a soft wormhole has no TPM to test; give --tpm ADDRESS")
	}
	settings, err = fromAnywhere(settings)
	if err != nil {
		return o, err
	}
	o.Address, o.Dir = settings.Address, cmp.Or(dir, tpmtest.DefaultDir(settings.Address))
	o.Config, err = settings.TPMAsOwner()
	return o, err
}

func runTPMTest(cmd *cobra.Command, o tpmtest.Options) error {
	group := ""
	o.Progress = func(r tpmtest.Result) {
		if r.Group != group {
			group = r.Group
			cmd.PrintErrf("Checking: %s\n", group)
		}
		if r.Failed() {
			cmd.PrintErrf("  Failed: %s: %s\n", r.Promise, printable(r.Err.Error()))
		}
	}
	// A closed pipe or terminal must not skip the cleaning up.
	signal.Ignore(syscall.SIGPIPE)
	ctx := cmd.Context()
	if !signal.Ignored(syscall.SIGHUP) { // nohup has it ignored
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
		defer stop()
	}
	report, err := tpmtest.Run(ctx, o)
	if report == nil {
		if err == nil {
			cmd.PrintErrln("Nothing of the test is left.")
		}
		return err
	}
	err = errors.Join(err, report.Print(cmd.OutOrStdout()))
	if report.Kept {
		cmd.PrintErrln("Now reboot or, better, cut the power. Then run this again with --after-reboot in place of --before-reboot.")
	}
	if n := report.Failures(); n > 0 {
		err = errors.Join(err, fmt.Errorf("%d of %d checks failed; do not enrol this TPM until the test passes", n, len(report.Results)))
	}
	return err
}
