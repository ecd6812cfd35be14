package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

const checkout = "../.."

// TestREADME runs every command of the README, but for the "make test" that runs
// it. The quick start uses the installed program, outside the checkout.
func TestREADME(t *testing.T) {
	slow(t)
	building, _ := commands(t, checkout)
	prefix := t.TempDir()
	expect(t, shell(t, checkout, installingInto(prefix), building), "The logs match", "cleaned up")
	if installed, _ := os.ReadDir(filepath.Join(prefix, "bin")); len(installed) != 1 || installed[0].Name() != "pawl" {
		t.Fatalf("installed %v, want only pawl", installed)
	}
	quickStart(t, checkout, prefix)
}

func slow(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the program")
	}
	t.Parallel()
}

// commands splits those of the README in a folder by whether they need the source.
func commands(t *testing.T, dir string) (building, using string) {
	t.Helper()
	readme, err := os.ReadFile(filepath.Join(dir, "README.md"))
	if err != nil {
		t.Fatal(err)
	}
	var build, use strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(readme), -1) {
		for line := range strings.Lines(block[1]) {
			switch {
			case line == "make test\n":
			case strings.HasPrefix(line, "make "), strings.HasPrefix(line, "go "):
				build.WriteString(line)
			default:
				use.WriteString(line)
			}
		}
	}
	return build.String(), use.String()
}

func installingInto(prefix string) []string {
	return append(os.Environ(), "PREFIX="+prefix, "DESTDIR=", "MAKEFLAGS=", "PATH="+filepath.Join(prefix, "bin")+":"+os.Getenv("PATH"))
}

// quickStart follows the README in dir, with the program under prefix.
func quickStart(t *testing.T, dir, prefix string) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(prefix, "bin", "pawl")); err != nil {
		t.Fatal(err)
	}
	_, using := commands(t, dir)
	// The default ports may belong to a cluster that is running on this machine.
	script := strings.ReplaceAll(using, "pawl init", fmt.Sprint("pawl init --base-port ", setuptest.BasePort(t)))
	expect(t, shell(t, t.TempDir(), installingInto(prefix), "echo\n"+script), "\n0\n1\n", "\t\"1000\"\n", "\ngreen\n", "The cluster can order", "The receipt is valid", "\t\"hello\"\n")
}

func shell(t *testing.T, dir string, env []string, script string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", "trap 'kill $(jobs -pr) 2>/dev/null || :' EXIT\n"+script)
	cmd.Dir, cmd.Env, cmd.WaitDelay = dir, env, 10*time.Second
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}

func expect(t *testing.T, output string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in\n%s", want, output)
		}
	}
}
