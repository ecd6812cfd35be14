package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// seeds is how many runs the simulator gets to find a fault.
const seeds = 20_000

// fault is a mistake that could be made, and where it must show.
type fault struct {
	name, what string
	edits      []edit
	// test is the sweep that must find it, in a package under internal/sim.
	pkg, test string
	// properties are those that it may violate. Any other would mean that the
	// patch broke something else than it was meant to.
	properties []string
}

// edit replaces text that occurs exactly once in a file.
type edit struct{ file, old, new string }

type finding struct{ replay, violation string }

// report matches what simtest.Sweep prints.
var report = regexp.MustCompile(`(pawl sim .* --seed (\d+))\n\s*((.*?) violated: .*)`)

// patch returns the changed files' contents by their paths under root.
func (f fault) patch(root string) (map[string]string, error) {
	patched := map[string]string{}
	for _, e := range f.edits {
		text, ok := patched[e.file]
		if !ok {
			b, err := os.ReadFile(filepath.Join(root, e.file))
			if err != nil {
				return nil, fmt.Errorf("%w: run this from the module's root", err)
			}
			text = string(b)
		}
		if n := strings.Count(text, e.old); n != 1 {
			return nil, fmt.Errorf("%s has %q %d times, not once: bring the patch in internal/sim/mutants up to date", e.file, e.old, n)
		}
		patched[e.file] = strings.Replace(text, e.old, e.new, 1)
	}
	return patched, nil
}

// overlay writes the patched copies into dir, and returns the file that tells
// the go command to use them.
func (f fault) overlay(dir string) (string, error) {
	patched, err := f.patch(".")
	if err != nil {
		return "", err
	}
	replace := map[string]string{}
	for file, text := range patched {
		replace[file] = filepath.Join(dir, strconv.Itoa(len(replace))+".go")
		if err := os.WriteFile(replace[file], []byte(text), 0o600); err != nil {
			return "", err
		}
	}
	description, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, description, 0o600)
}

func (f fault) hunt(ctx context.Context) (finding, error) {
	dir, err := os.MkdirTemp("", "pawl-mutant-")
	if err != nil {
		return finding{}, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	overlay, err := f.overlay(dir)
	if err != nil {
		return finding{}, err
	}
	out, err := f.sweep(ctx, "PAWL_SIM_SEEDS="+strconv.Itoa(seeds), "-overlay", overlay)
	match := report.FindStringSubmatch(out)
	if err == nil {
		return finding{}, fmt.Errorf("it survived %d seeds: strengthen the adversaries or the checks", seeds)
	} else if match == nil {
		return finding{}, fmt.Errorf("the test failed without a violation: %w\n%s", err, out)
	}
	replay, seed, violation, property := match[1], match[2], match[3], match[4]
	if out, err := f.sweep(ctx, "PAWL_SIM_SEED="+seed); err != nil {
		return finding{}, fmt.Errorf("seed %s fails without the planted fault too: %w\n%s", seed, err, out)
	}
	if !slices.Contains(f.properties, property) {
		return finding{}, fmt.Errorf("expected a violation of %s, but got: %s\n%s", strings.Join(f.properties, " or "), violation, replay)
	}
	return finding{replay: replay, violation: violation}, nil
}

func (f fault) sweep(ctx context.Context, variable string, flags ...string) (string, error) {
	args := slices.Concat([]string{"test", "-vet=off", "-count=1", "-run", "^TestSweep$/" + f.test}, flags, []string{"./internal/sim/" + f.pkg})
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Env = append(os.Environ(), "PAWL_SIM_SEED=", variable)
	out, err := cmd.CombinedOutput()
	return string(out), err
}
