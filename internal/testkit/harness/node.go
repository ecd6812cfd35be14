//go:build linux

package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

// Node is a member's `pawl run`, across restarts. Process is the latest one.
type Node struct {
	*Process
	Number int
	// Program is what the next start runs. At first it is the built program.
	Program string
	// Config is the node's file, and Data its data folder.
	Config, Data string
	// Flags are added to `pawl run`.
	Flags []string
	// Wrapper is a command, such as prlimit with its flags, that executes the node.
	Wrapper []string
	// TPM is nil for a soft wormhole.
	TPM *TPM
	// Network, unless it is nil, has the node run on the host with its number.
	Network *Network

	t    testing.TB
	runs []*Process
}

// NewNode describes a node without starting it. A test that fails shows its log.
func NewNode(t testing.TB, number int, config string) *Node {
	n := &Node{t: t, Number: number, Program: Program(), Config: config, Data: filepath.Join(filepath.Dir(config), "data")}
	t.Cleanup(func() {
		log := n.Log()
		if strings.Contains(log, "\ngoroutine ") {
			t.Errorf("member %d crashed", number)
		}
		if t.Failed() {
			t.Logf("member %d logged:\n%s", number, log)
		}
	})
	return n
}

// Launch starts the node without waiting for it.
func (n *Node) Launch() *Process {
	n.t.Helper()
	args := slices.Concat(n.Wrapper, []string{n.Program, "run", "--config", n.Config, "--data", n.Data}, n.Flags)
	cmd := exec.Command(args[0], args[1:]...)
	if n.Network != nil {
		cmd = n.Network.Command(n.Number, args...)
	}
	n.Process = Spawn(n.t, cmd)
	n.runs = append(n.runs, n.Process)
	return n.Process
}

// Start starts the node, and waits until it listens.
func (n *Node) Start() {
	n.t.Helper()
	n.Launch()
	n.AwaitLog("msg=started")
}

// AwaitLog waits until the latest process has logged a phrase.
func (n *Node) AwaitLog(phrase string) {
	n.t.Helper()
	require.Eventually(n.t, fmt.Sprintf("member %d to log %q", n.Number, phrase), func() bool {
		running, logged := n.Running(), strings.Contains(n.Stderr(), phrase)
		if !running && !logged {
			n.t.Fatalf("member %d ended without logging %q", n.Number, phrase)
		}
		return logged
	})
}

// Stop sends SIGTERM, and requires a clean exit.
func (n *Node) Stop() {
	n.t.Helper()
	n.Signal(syscall.SIGTERM)
	n.Succeed()
}

// Up reports whether the node has been started and has not ended.
func (n *Node) Up() bool { return n.Process != nil && n.Running() }

// Log returns what all the node's processes have logged.
func (n *Node) Log() string {
	var log strings.Builder
	for _, p := range n.runs {
		log.WriteString(p.Stderr())
	}
	return log.String()
}

// Memory returns the node's resident bytes, without those that files back.
func (n *Node) Memory() int64 {
	n.t.Helper()
	return procField(n.t, n.Pid(), "status", "RssAnon:") << 10
}

// TPM is a member's swtpm. Kill cuts its power.
type TPM struct {
	*swtpm.Process
	// State is the file that holds all of it.
	State string
	t     testing.TB
}

// NewTPM starts a fresh one, which lasts until the test ends.
func NewTPM(t testing.TB) *TPM {
	t.Helper()
	swtpmtest.Require(t)
	dir := t.TempDir()
	p, err := swtpm.Start(t.Context(), dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = p.Close() })
	return &TPM{Process: p, State: filepath.Join(dir, swtpm.StateName), t: t}
}

// PowerOn starts the TPM again, after cutting its power if it runs.
func (p *TPM) PowerOn() {
	p.t.Helper()
	if err := p.Restart(p.t.Context()); err != nil {
		p.t.Fatal(err)
	}
}

// Signal signals the TPM, which must be running.
func (p *TPM) Signal(s syscall.Signal) {
	p.t.Helper()
	if pid := p.Pid(); pid == 0 {
		p.t.Fatal("the TPM is not running")
	} else if err := syscall.Kill(pid, s); err != nil {
		p.t.Fatal(err)
	}
}

// Answered returns how many bytes the TPM has written since it was powered on, by
// the kernel's count. Any answer to any command raises it.
func (p *TPM) Answered() int64 {
	p.t.Helper()
	return procField(p.t, p.Pid(), "io", "wchar:")
}

func procField(t testing.TB, pid int, file, name string) (value int64) {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if err == nil {
		_, rest, _ := strings.Cut(string(text), name)
		_, err = fmt.Sscan(rest, &value)
	}
	if err != nil {
		t.Fatalf("read %s of process %d: %v", name, pid, err)
	}
	return value
}
