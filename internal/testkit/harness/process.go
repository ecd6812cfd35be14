//go:build linux

package harness

import (
	"bytes"
	"io"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Process is a child that ends with the test at the latest.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

// Result is how a process ended. Code is -1 after a fatal signal.
type Result struct {
	Code           int
	Stdout, Stderr string
}

// Spawn starts cmd, and collects the output that cmd does not send elsewhere.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.WaitDelay = time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // Wait reports the exit code.
	}()
	t.Cleanup(p.Kill)
	return p
}

// Start starts the program. stdin may be nil.
func Start(t testing.TB, stdin io.Reader, args ...string) *Process {
	t.Helper()
	cmd := exec.Command(Program(), args...)
	cmd.Stdin = stdin
	return Spawn(t, cmd)
}

// Must runs the program, requires success, and returns its stdout.
func Must(t testing.TB, args ...string) string {
	t.Helper()
	return Start(t, nil, args...).Succeed()
}

// Pid returns the process id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Stdout returns what the process has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns what the process has logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Signal signals the process, unless it has ended.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// Kill sends SIGKILL, and waits until the process is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(require.Patience):
		p.t.Fatalf("%s has not ended after %s:\n%s", p, require.Patience, p.Stderr())
	}
	return Result{Code: p.cmd.ProcessState.ExitCode(), Stdout: p.Stdout(), Stderr: p.Stderr()}
}

// Succeed waits for the process to exit with 0, and returns its stdout.
func (p *Process) Succeed() string {
	p.t.Helper()
	r := p.Wait()
	if r.Code != 0 {
		p.t.Fatalf("%s exited with %d:\n%s", p, r.Code, r.Stderr)
	}
	return r.Stdout
}

// Fail waits for the process to exit with 1, having logged each of the phrases.
func (p *Process) Fail(phrases ...string) Result {
	p.t.Helper()
	r := p.Wait()
	if r.Code != 1 {
		p.t.Fatalf("%s exited with %d, want 1:\n%s", p, r.Code, r.Stderr)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.Stderr, phrase) {
			p.t.Errorf("%s does not say %q:\n%s", p, phrase, r.Stderr)
		}
	}
	return r
}

func (p *Process) String() string { return p.cmd.String() }

// tool runs a system program that must succeed.
func tool(t testing.TB, stdin string, args ...string) {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
}

// output is a buffer that may be read while a process writes to it.
type output struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.Write(b)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.String()
}
