package tpmtest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/version"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// Report is what one step has found.
type Report struct {
	Results []Result
	// Kept is set if wormholes stay in the TPM for the second step.
	Kept bool

	address    string
	info       tpm.Info
	meter      *meter
	unfinished bool
}

// Failures counts the failed checks.
func (r *Report) Failures() (n int) {
	for _, result := range r.Results {
		if result.Failed() {
			n++
		}
	}
	return n
}

// Print writes the report. It is safe to share: it holds fixed words, figures, and what
// all TPMs of one model and firmware have in common. No error's text gets into it.
func (r *Report) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	certificate := "none stored"
	if r.info.Certified {
		certificate = "stored"
	}
	fmt.Fprintf(w, "pawl\t%s\n", version.String())
	fmt.Fprintf(w, "maker\t%+q\n", r.info.Maker)
	fmt.Fprintf(w, "firmware\t%s\n", r.info.Firmware)
	fmt.Fprintf(w, "reached through\t%s\n", routeOf(r.address))
	fmt.Fprintf(w, "endorsement certificate\t%s\n", certificate)
	fmt.Fprintf(w, "context gap\t%d\n", r.info.ContextGap)
	fmt.Fprintf(w, "counter stored\t1 in %d increments\n", r.info.SignaturesPerWrite)
	fmt.Fprintf(w, "flash writes of this test\tabout %d\n\n", r.meter.flashWrites(r.info.SignaturesPerWrite))
	for _, result := range r.Results {
		fmt.Fprintln(w, result.line())
	}
	fmt.Fprint(w, "\nCOMMAND\tCOUNT\tMEDIAN\tSLOWEST\n")
	var rows []string
	for code, times := range r.meter.times {
		slices.Sort(times)
		name := cmp.Or(commandNames[code], fmt.Sprintf("%#x", uint32(code)))
		rows = append(rows, fmt.Sprintf("%s\t%d\t%s\t%s\n", name, len(times), milliseconds(times[len(times)/2]), milliseconds(times[len(times)-1])))
	}
	slices.Sort(rows)
	fmt.Fprintf(w, "%s\n%s\n", strings.Join(rows, ""), r.verdict())
	return w.Flush()
}

func (r *Report) verdict() string {
	switch failures := r.Failures(); {
	case failures > 0:
		return fmt.Sprintf("FAILED: %d of %d checks", failures, len(r.Results))
	case r.unfinished:
		return "UNFINISHED"
	}
	return "PASSED"
}

func (r Result) line() string {
	outcome, finding := "ok", r.Finding
	switch {
	case r.Skipped():
		outcome, finding = "skipped", r.Err.Error()
	case r.Failed():
		outcome = "FAILED"
		if code, ok := errors.AsType[tpm2.TPMRC](r.Err); ok {
			finding = fmt.Sprintf("TPM code %#x", uint32(code))
		}
	}
	if finding != "" {
		finding = " (" + finding + ")"
	}
	return outcome + "\t" + r.Group + "\t" + r.Promise + finding
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

var linuxDevice = regexp.MustCompile(`^/dev/tpm(rm)?[0-9]+$`)

func routeOf(address string) string {
	switch device := linuxDevice.FindStringSubmatch(address); {
	case device != nil && device[1] != "":
		return "the kernel's resource manager"
	case device != nil:
		return "a device without a resource manager"
	case strings.HasPrefix(address, "/"):
		return "a device"
	}
	return "a socket"
}
