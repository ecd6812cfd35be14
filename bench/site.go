package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"

	"github.com/pawl-bft/pawl/bench/internal/report"
	"github.com/pawl-bft/pawl/internal/testkit/ports"
)

// site is the folder, ports and processes of one trial.
type site struct {
	*settings
	dir      string
	basePort int
	// profile, unless it is empty, begins the names of the trial's profiles.
	profile string
	log     *os.File
	endings []func() error
}

// try runs a trial and leaves nothing of it behind. If it fails, it prints the last
// lines that its processes logged.
func try(ctx context.Context, o *settings, t trial) ([]report.Sample, error) {
	dir, err := os.MkdirTemp(o.data, "pawl-bench")
	if err != nil {
		return nil, err
	}
	// The next trial must not pay for this one's writes and deletions.
	defer syscall.Sync()
	defer os.RemoveAll(dir)
	block, err := ports.Reserve()
	if err != nil {
		return nil, err
	}
	defer block.Release()
	s := &site{settings: o, dir: dir, basePort: block.Base}
	if s.log, err = os.Create(filepath.Join(dir, "log")); err != nil {
		return nil, err
	}
	defer s.log.Close()
	if o.profiles != "" && t.cases[0].System == report.Pawl {
		s.profile = filepath.Join(o.profiles, t.cases[0].Slug())
		if err := s.profileLoad(); err != nil {
			return nil, err
		}
	}
	samples, err := t.run(ctx, s)
	for _, end := range slices.Backward(s.endings) {
		err = errors.Join(err, end())
	}
	if err != nil {
		const tail = 4 << 10
		logged, _ := os.ReadFile(s.log.Name())
		fmt.Fprintln(os.Stderr, strings.TrimSpace(string(logged[max(0, len(logged)-tail):])))
	}
	return samples, err
}

func (s *site) atEnd(end func() error) { s.endings = append(s.endings, end) }

func (s *site) profileLoad() error {
	f, err := os.Create(s.profile + ".load.cpu.prof")
	if err != nil {
		return err
	}
	s.atEnd(func() error {
		pprof.StopCPUProfile()
		return f.Close()
	})
	return pprof.StartCPUProfile(f)
}

// command prepares one of the built programs, which cannot outlive this one.
func (s *site) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(s.bin, program), args...)
	cmd.Stderr, cmd.SysProcAttr = s.log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	return cmd
}
