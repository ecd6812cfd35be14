package cli

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding/unicode"

	"github.com/pawl-bft/pawl/internal/testkit/ports"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"pawl": func() { os.Exit(Main()) }})
}

// TestScripts runs testdata/*.txtar. $PORT is the base of the script's own ports.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			block, err := ports.Reserve()
			if err != nil {
				return err
			}
			env.Defer(block.Release)
			env.Setenv("PORT", strconv.Itoa(block.Base))
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "swtpm" {
				return false, errors.New("unknown condition")
			}
			// In CI a missing swtpm must fail the script, and not skip it.
			return swtpm.Installed() || os.Getenv("CI") != "", nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": scriptExits, "await": scriptAwait, "terminate": scriptTerminate,
			"setfrom": scriptSetFrom, "bytes": scriptBytes, "replace": scriptReplace, "resave": scriptResave,
			"advised": scriptAdvised, "starts": scriptStarts,
		},
	})
}

// exits STATUS COMMAND... requires that exact exit status.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// await TEXT COMMAND... repeats the command until its stdout holds the text.
func scriptAwait(ts *testscript.TestScript, _ bool, args []string) {
	poll, deadline := time.Tick(25*time.Millisecond), time.After(time.Minute)
	for {
		_ = ts.Exec(args[1], args[2:]...)
		if strings.Contains(ts.ReadFile("stdout"), args[0]) {
			return
		}
		select {
		case <-poll:
		case <-deadline:
			ts.Fatalf("gave up waiting for %q", args[0])
		}
	}
}

// terminate [TEXT] sends SIGTERM to the background commands whose line holds the text.
func scriptTerminate(ts *testscript.TestScript, _ bool, args []string) {
	for _, cmd := range ts.BackgroundCmds() {
		if strings.Contains(cmd.String(), strings.Join(args, " ")) {
			ts.Check(cmd.Process.Signal(syscall.SIGTERM))
		}
	}
}

// setfrom NAME FILE sets a variable to the file's text.
func scriptSetFrom(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile(args[1])))
}

// advised NAME PATTERN sets a variable to the pattern's group in what the last command printed.
func scriptAdvised(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout") + ts.ReadFile("stderr"))
	if match == nil {
		ts.Fatalf("nothing matches %q", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// starts COMMAND... runs a node or a gateway until it logs its start, and stops it cleanly.
func scriptStarts(ts *testscript.TestScript, _ bool, args []string) {
	const script = `: > starts.log
		"$@" 2> starts.log &
		while ! grep -q msg=started starts.log && kill -0 $!; do sleep 0.02; done
		kill $!; wait $!; status=$?
		grep msg=started starts.log && exit $status
		cat starts.log; exit 1`
	ts.Check(ts.Exec("sh", append([]string{"-c", script, "starts"}, args...)...))
}

// bytes FILE [COUNT ESCAPED]... writes each Go string that many times.
func scriptBytes(ts *testscript.TestScript, _ bool, args []string) {
	var content []byte
	for rest := args[1:]; len(rest) > 0; rest = rest[2:] {
		n, err := strconv.Atoi(rest[0])
		ts.Check(err)
		text, err := strconv.Unquote(`"` + rest[1] + `"`)
		ts.Check(err)
		content = append(content, bytes.Repeat([]byte(text), n)...)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), content, 0o600))
}

// replace FROM TO OLD NEW copies a file with one change.
func scriptReplace(ts *testscript.TestScript, _ bool, args []string) {
	before, after, found := strings.Cut(ts.ReadFile(args[0]), args[2])
	if !found {
		ts.Fatalf("%s lacks %q", args[0], args[2])
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), []byte(before+args[3]+after), 0o600))
}

// resave FILE... rewrites files as Windows PowerShell would: UTF-16 with CRLF.
func scriptResave(ts *testscript.TestScript, _ bool, args []string) {
	for _, name := range args {
		wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(ts.ReadFile(name), "\n", "\r\n"))
		ts.Check(err)
		ts.Check(os.WriteFile(ts.MkAbs(name), []byte(wide), 0o600))
	}
}
