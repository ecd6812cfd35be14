// Package tpmtest is "pawl wormhole test". It makes wormholes of its own in a user's
// TPM, checks that the TPM keeps the promises that Pawl rests on, and removes them.
package tpmtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/pawl-bft/pawl/internal/tpmtest/check"
	"github.com/pawl-bft/pawl/internal/tpmtest/conformance"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// Step says which part of the test to run.
type Step int

const (
	// Once runs the checks that need no reboot, and leaves nothing behind.
	Once Step = iota
	// BeforeReboot is Once, but keeps two wormholes if all has passed.
	BeforeReboot
	// AfterReboot checks those two, and removes them.
	AfterReboot
	// Clean only removes what another step has left.
	Clean
)

// Options say what to test.
type Options struct {
	Step Step
	// Config reaches the TPM as its owner. Address only names it.
	Config  tpm.Config
	Address string
	// Dir holds the test's files, until it has removed its wormholes.
	Dir string
	// Progress, if set, is told each result as it comes.
	Progress func(Result)
}

// Result is the outcome of one check.
type Result struct {
	Group, Promise string
	// Finding is a figure that the check measured, if any.
	Finding string
	// Err is nil if the promise held. It may name paths and hosts.
	Err error
}

// Skipped reports whether the check does not apply to this TPM.
func (r Result) Skipped() bool {
	_, skipped := errors.AsType[check.SkippedError](r.Err)
	return skipped
}

// Failed reports whether the TPM did not show that it keeps the promise.
func (r Result) Failed() bool { return r.Err != nil && !r.Skipped() }

// modes lists the two kinds of wormhole, by whether they keep a journal.
var modes = []bool{false, true}

type test struct {
	Options
	folder folder
	report *Report
	// stop ends the test, and disturbance says why.
	stop        context.CancelFunc
	disturbance error
}

// Run runs a step. It returns a report if it has checked anything, and an error if it
// could not finish or clean up. A failed check is in the report, and is no error.
func Run(ctx context.Context, o Options) (_ *Report, err error) {
	f, err := openFolder(o.Dir, o.Address)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.close()) }()
	if o.Step == Clean {
		return nil, f.clean(ctx, o.Config)
	}
	kept, err := f.readKept()
	switch {
	case err != nil:
		return nil, err
	case kept == nil && o.Step == AfterReboot:
		return nil, fmt.Errorf("%q holds no first step; run the test with --before-reboot, as this user and with this --tpm", o.Dir)
	case kept != nil && o.Step != AfterReboot:
		return nil, errors.New("an earlier test waits for its second step; give --after-reboot, or --clean to abandon it")
	}
	meter := newMeter()
	o.Config.Dial = meter.wrap(o.Config.Dial)
	info, err := tpm.Describe(ctx, o.Config)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	t := &test{Options: o, folder: f, report: &Report{address: o.Address, info: info, meter: meter}, stop: stop}
	if o.Step == AfterReboot {
		err = t.afterReboot(ctx, *kept)
	} else {
		err = t.beforeReboot(ctx)
	}
	if ctx.Err() != nil {
		err = cmp.Or(t.disturbance, errors.New("the test was interrupted"))
		t.report.Kept = t.report.Kept && o.Step == AfterReboot
	}
	t.report.unfinished = err != nil
	if !t.report.Kept {
		err = errors.Join(err, f.clean(ctx, o.Config))
	}
	if len(t.report.Results) == 0 {
		return nil, err
	}
	return t.report, err
}

// note drops a failure that an interruption or another program may have caused, which
// says nothing of the TPM. The test then ends unfinished.
func (t *test) note(ctx context.Context, r Result) {
	disturbed := t.report.meter.disturbed.Swap(false)
	if r.Err != nil && ctx.Err() != nil {
		return
	}
	if r.Failed() && disturbed {
		t.disturbance = fmt.Errorf("could not check that %s: %w", r.Promise, r.Err)
		t.stop()
		return
	}
	t.report.Results = append(t.report.Results, r)
	if t.Progress != nil {
		t.Progress(r)
	}
}

func (t *test) beforeReboot(ctx context.Context) error {
	// A test that was killed has left its wormholes.
	if err := t.folder.clean(ctx, t.Config); err != nil {
		return err
	}
	commands := Result{Group: "TPM", Promise: "it has every command that a wormhole needs"}
	if lacks := strings.Join(t.report.info.Lacks, ", "); lacks != "" {
		commands.Finding = "lacks " + lacks
		commands.Err = fmt.Errorf("it lacks %s; update its firmware, or use another", lacks)
	}
	t.note(ctx, commands)
	if commands.Err != nil {
		return nil
	}
	if err := t.folder.claim(); err != nil {
		return err
	}
	for _, journal := range modes {
		if err := t.examine(ctx, journal); err != nil {
			return err
		}
	}
	if t.Step == BeforeReboot && t.report.Failures() == 0 {
		return t.keep(ctx)
	}
	return nil
}

// examine has one wormhole in the TPM at a time, but for those that must be kept, since
// chips have room for few orderly counters.
func (t *test) examine(ctx context.Context, journal bool) error {
	dir := t.folder.wormhole(journal)
	stranger, err := tpm.Cheat(ctx, t.Config, dir, journal, func(promise string, err error) {
		t.note(ctx, Result{Group: "lying host", Promise: promise, Err: err})
	})
	if err != nil {
		return err
	}
	if err := tpm.Remove(ctx, t.Config, dir); err != nil {
		return err
	}
	identity, err := tpm.Provision(ctx, t.Config, dir, journal)
	if err != nil {
		return err
	}
	subject := conformance.Subject{
		Journal:  journal,
		Verifier: identity,
		Open:     func(ctx context.Context) (wormhole.Wormhole, error) { return tpm.Open(ctx, t.Config, dir) },
		Stranger: func() wormhole.Verifier { return stranger },
	}
	for _, c := range conformance.Checks() {
		err := check.Run(ctx, func(t check.T) { c.Run(t, subject) })
		t.note(ctx, Result{Group: groupOf(journal), Promise: c.Name, Err: err})
	}
	if t.Step == BeforeReboot {
		return nil
	}
	return tpm.Remove(ctx, t.Config, dir)
}

func groupOf(journal bool) string {
	if journal {
		return "with a journal"
	}
	return "without a journal"
}
