//go:build linux

package swtpm_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// These tests hold "What swtpm syncs" in docs/wormhole.md against swtpm's system calls.

// traced is a swtpm under strace, with the backend of the shipped unit.
type traced struct {
	*swtpm.Process
	state, log string
}

func startTraced(t *testing.T) traced {
	swtpmtest.Require(t)
	strace, err := exec.LookPath("strace")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip("strace is missing; run make test-needs")
	}
	require.NoError(t, err)
	dir := t.TempDir()
	log := filepath.Join(dir, "trace")
	// With -D swtpm stays the child, and strace ends when it does.
	shim := fmt.Sprintf("#!/bin/sh\nexec '%s' -D -o '%s' -e trace=mmap,msync '%s' \"$@\"\n", strace, log, require.Value(exec.LookPath("swtpm")))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "swtpm"), []byte(shim), 0o700))
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	p, err := swtpm.Start(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	return traced{p, filepath.Join(dir, swtpm.StateName), log}
}

// length is the number that the page has its reader look up.
func (p traced) length() int {
	return int(binary.LittleEndian.Uint32(require.Value(os.ReadFile(p.state))[16:]))
}

var (
	mapCall  = regexp.MustCompile(`MAP_SHARED, \d+, 0\) = (0x\w+)`)
	syncCall = regexp.MustCompile(`msync\((0x\w+), (\d+), MS_SYNC\) += 0`)
)

// unsynced counts the bytes that act changes in the state and that no msync covers.
func (p traced) unsynced(t *testing.T, act func()) (missed int) {
	before, logged := require.Value(os.ReadFile(p.state)), len(require.Value(os.ReadFile(p.log)))
	act()
	after, log := require.Value(os.ReadFile(p.state)), string(require.Value(os.ReadFile(p.log)))
	if len(before) != len(after) || string(before) == string(after) {
		t.Fatal("the state did not change in place")
	}
	maps := mapCall.FindAllStringSubmatch(log, -1)
	base := require.Value(strconv.ParseUint(maps[len(maps)-1][1], 0, 64))
	for _, call := range syncCall.FindAllStringSubmatch(log[logged:], -1) {
		from := int(require.Value(strconv.ParseUint(call[1], 0, 64)) - base)
		to := min(from+require.Value(strconv.Atoi(call[2])), len(after))
		copy(before[from:to], after[from:to])
	}
	for i := range after {
		if before[i] != after[i] {
			missed++
		}
	}
	return missed
}

// provision makes a wormhole, and returns a function that signs enough to write the state.
func (p traced) provision(t *testing.T, journal bool) (sign func()) {
	config, dir := tpm.Config{Dial: require.Value(tpm.ParseAddress(p.Address()))}, t.TempDir()
	_, err := tpm.Provision(t.Context(), config, dir, journal)
	require.NoError(t, err)
	signatures := 1
	if !journal {
		signatures = 256
	}
	return func() {
		w, err := tpm.Open(t.Context(), config, dir)
		require.NoError(t, err)
		defer func() { require.NoError(t, w.Close()) }()
		for range signatures {
			_, err := w.Sign(t.Context(), require.Value(w.Mark(t.Context())), wormhole.Digest{1})
			require.NoError(t, err)
		}
	}
}

// The state's data starts this far into the file, and so into its first page.
const header = 192

func TestAStateOfOneWormholeIsSyncedWhole(t *testing.T) {
	for _, journal := range []bool{true, false} {
		t.Run(fmt.Sprint("journal ", journal), func(t *testing.T) {
			p := startTraced(t)
			if missed := p.unsynced(t, p.provision(t, journal)); missed > 0 || p.length() > 4096-header {
				t.Errorf("%d changed bytes were not synced, in a state of %d", missed, p.length())
			}
		})
	}
}

func TestOnlyTheDocumentedLengthsMissASync(t *testing.T) {
	if os.Getpagesize() != 4096 {
		t.Skip("the lengths are those for pages of 4,096 bytes")
	}
	withFiller := func(t *testing.T, size int) (traced, func()) {
		p := startTraced(t)
		// The indices come first, so that the journal ends the state.
		swtpmtest.Store(t, p.Process, 0x01000001, make([]byte, 1000))
		swtpmtest.Store(t, p.Process, 0x01000002, make([]byte, size))
		return p, p.provision(t, true)
	}
	var shortest int
	t.Run("measure", func(t *testing.T) {
		p, _ := withFiller(t, 1)
		shortest = p.length()
	})
	for length, misses := range map[int]bool{4096 - header: false, 4096 - header + 64: true, 4096: true, 4097: false} {
		t.Run(fmt.Sprint(length), func(t *testing.T) {
			p, sign := withFiller(t, 1+length-shortest)
			missed := p.unsynced(t, sign)
			t.Logf("%d changed bytes were not synced", missed)
			switch {
			case p.length() != length:
				t.Fatalf("the state has %d bytes", p.length())
			case missed > 0 && !misses:
				t.Error("the page says that this length is safe")
			case missed == 0 && misses:
				t.Skip("this swtpm syncs the last page too")
			case misses:
				// The page's remedy is a spare wormhole.
				p.provision(t, true)
				if missed := p.unsynced(t, sign); missed > 0 {
					t.Errorf("%d bytes are still not synced, in a state of %d", missed, p.length())
				}
			}
		})
	}
}
