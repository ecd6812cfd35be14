// Mutants shows that the simulator bites. It plants one fault at a time in a copy
// of the source, runs a scenario's sweep against it with `go test -overlay`, and
// fails unless the simulator reports a violation. The tree is never changed.
//
// Run it from the module's root. Arguments select faults by name.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, names []string) error {
	for _, name := range names {
		if !slices.ContainsFunc(faults, func(f fault) bool { return f.name == name }) {
			return fmt.Errorf("no fault is called %q: docs/testing.md lists the names", name)
		}
	}
	var missed []error
	found := 0
	for _, f := range faults {
		if len(names) > 0 && !slices.Contains(names, f.name) {
			continue
		}
		finding, err := f.hunt(ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			fmt.Printf("MISSED %s\n", f.name)
			missed = append(missed, fmt.Errorf("%s: %w", f.name, err))
			continue
		}
		found++
		fmt.Printf("found  %s: %s\n       %s\n       %s\n", f.name, f.what, finding.replay, finding.violation)
	}
	fmt.Printf("%d of %d planted faults found\n", found, found+len(missed))
	return errors.Join(missed...)
}
