// Package swtpm runs the swtpm emulator as a child process.
package swtpm

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"
)

const (
	program = "swtpm"
	// StateName is the file, in a process's folder, that holds the whole TPM.
	StateName = "swtpm.state"
	logName   = "swtpm.log"

	startTimeout = 30 * time.Second
	pollInterval = 2 * time.Millisecond
	// maxSocketPath fits sockaddr_un on Linux, macOS and the BSDs.
	maxSocketPath = 103
)

// Process is one emulated TPM. Its address stays the same across restarts.
type Process struct {
	dir              string
	network, address string
	// socketDir is set if dir cannot hold the socket.
	socketDir string

	mu     sync.Mutex
	child  *os.Process
	exited chan struct{}
}

// Installed reports whether swtpm is on the PATH.
func Installed() bool {
	_, err := exec.LookPath(program)
	return err == nil
}

// Start runs a TPM whose state is in dir, on a unix socket. On Linux the child
// dies with this process, however that ends.
func Start(ctx context.Context, dir string) (*Process, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	p := &Process{dir: dir, network: "unix", address: filepath.Join(dir, "swtpm.sock")}
	if !usableSocket(p.address) {
		parent := os.TempDir()
		if !usableSocket(filepath.Join(parent, "swtpm-0123456789", "sock")) {
			parent = "/tmp"
		}
		p.socketDir, err = os.MkdirTemp(parent, "swtpm-")
		if err != nil {
			return nil, err
		}
		p.address = filepath.Join(p.socketDir, "sock")
	}
	return p.first(ctx)
}

// usableSocket also rules out commas, at which swtpm splits its options.
func usableSocket(path string) bool {
	return len(path) <= maxSocketPath && !strings.Contains(path, ",")
}

// StartTCP is like Start, on a free loopback port. Every local user can reach it.
func StartTCP(ctx context.Context, dir string) (*Process, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &Process{dir: dir, network: "tcp", address: l.Addr().String()}
	if err := l.Close(); err != nil {
		return nil, err
	}
	return p.first(ctx)
}

func (p *Process) first(ctx context.Context) (*Process, error) {
	err := os.MkdirAll(p.dir, 0o700)
	if err == nil {
		err = p.Restart(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Address returns unix:PATH or tcp:HOST:PORT.
func (p *Process) Address() string { return p.network + ":" + p.address }

// Pid returns the id of the running process, or 0 after Kill.
func (p *Process) Pid() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.child == nil {
		return 0
	}
	return p.child.Pid
}

// Kill cuts the TPM's power, and waits until the process is gone.
func (p *Process) Kill() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.kill()
}

func (p *Process) kill() {
	if p.child != nil {
		_ = p.child.Kill() // fails only if it has exited
		<-p.exited
		p.child = nil
	}
}

// Restart kills the process if it runs, starts it again on the same state, and
// waits until it listens.
func (p *Process) Restart(ctx context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.kill()
	// The file backend of swtpm takes no lock, and two on one state are a clone.
	if p.listening(ctx) {
		return fmt.Errorf("something listens on %s already; stop it, or choose another folder", p.Address())
	}
	if err := p.spawn(); err != nil {
		return fmt.Errorf("start %s: %w; install the swtpm package", program, err)
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for !p.listening(ctx) {
		select {
		case <-p.exited:
			output, _ := os.ReadFile(filepath.Join(p.dir, logName))
			return fmt.Errorf("%s exited at once, saying %q", program, strings.TrimSpace(string(output)))
		case <-ctx.Done():
			p.kill()
			return fmt.Errorf("wait for %s to listen: %w", program, ctx.Err())
		case <-time.After(pollInterval):
		}
	}
	return nil
}

func (p *Process) spawn() error {
	log, err := os.OpenFile(filepath.Join(p.dir, logName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	server := "type=unixio,mode=0600,path=" + p.address
	if host, port, _ := net.SplitHostPort(p.address); p.network == "tcp" {
		server = "type=tcp,bindaddr=" + host + ",port=" + port
	}
	// The dir backend syncs nothing. The file backend syncs all of a state as small
	// as one wormhole's: see "What swtpm syncs" in docs/wormhole.md.
	cmd := exec.Command(program, "socket", "--tpm2", "--server", server,
		"--tpmstate", "mode=0600,backend-uri=file://"+StateName,
		"--flags", "not-need-init,startup-clear")
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.dir, log, log
	cmd.SysProcAttr = childAttributes()

	started, exited := make(chan error), make(chan struct{})
	go func() {
		// The parent-death signal follows the thread that forked, so that
		// thread must last as long as the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // it always ends by a signal
		}
	}()
	if err := <-started; err != nil {
		return err
	}
	p.child, p.exited = cmd.Process, exited
	return nil
}

func (p *Process) listening(ctx context.Context) bool {
	conn, err := new(net.Dialer).DialContext(ctx, p.network, p.address)
	if err != nil {
		return false
	}
	_ = conn.Close()
	return true
}

// Close kills the process. The state stays in its folder.
func (p *Process) Close() error {
	p.Kill()
	if p.socketDir != "" {
		return os.RemoveAll(p.socketDir)
	}
	return nil
}
