package cli

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/wormhole/tpm"
)

func newWormholeInfoCommand() *cobra.Command {
	var f wormholeFlags
	cmd := &cobra.Command{
		Use:   "info",
		Short: "Say whether a TPM can serve, how fast it signs, and how it would wear",
		Long: `Say whether a TPM can serve as a wormhole, how fast it signs, and how often it
would write its flash. This stores nothing in the TPM, so the time that it
measures leaves out a journal's flash write. It exits 1 if the TPM cannot serve.`,
		Example: "  pawl wormhole info --tpm /dev/tpmrm0 --max-rate 2",
		Args:    arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := f.settings(cmd)
			if err != nil {
				return err
			}
			if settings.Soft() {
				return usagef("a soft wormhole has no TPM to examine; give --tpm ADDRESS")
			}
			config, err := settings.TPM()
			if err != nil {
				return err
			}
			info, err := tpm.Inspect(cmd.Context(), config)
			if err != nil {
				return err
			}
			if len(info.Lacks) > 0 {
				return fmt.Errorf("this TPM (%s, firmware %s) cannot serve, because it lacks %s; update its firmware, or use another", info.Maker, info.Firmware, strings.Join(info.Lacks, ", "))
			}
			return printTPMInfo(cmd.OutOrStdout(), info, settings.MaxRate)
		},
	}
	f.registerTPM(cmd)
	f.registerRate(cmd)
	f.registerNode(cmd)
	return cmd
}

func printTPMInfo(out io.Writer, info tpm.Info, maxRate float64) error {
	fastest := 1 / info.SignTime.Seconds()
	rate := fastest
	if maxRate > 0 {
		rate = min(rate, maxRate)
	}
	daily := rate * (24 * time.Hour).Seconds()
	certificate := "none stored"
	if info.Certified {
		certificate = "stored"
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "can serve\tyes\n")
	fmt.Fprintf(w, "maker\t%s\n", printable(info.Maker))
	fmt.Fprintf(w, "firmware\t%s\n", info.Firmware)
	fmt.Fprintf(w, "endorsement certificate\t%s\n", certificate)
	fmt.Fprintf(w, "signature\t%v, or %.1f a second\n", info.SignTime.Round(time.Microsecond), fastest)
	fmt.Fprintf(w, "flash writes without a journal\t1 in %d signatures, up to %.0f a day\n", info.SignaturesPerWrite, daily/float64(info.SignaturesPerWrite))
	fmt.Fprintf(w, "flash writes with a journal\t1 more for each signature, up to %.0f a day\n", daily)
	return w.Flush()
}
