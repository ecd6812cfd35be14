package tpmtest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// proxy stands in front of the TPM, and passes on what it likes.
type proxy func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error)

type proxied struct {
	tpm.Conn
	bench *bench
}

func (p proxied) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	pass := func(command []byte) ([]byte, error) { return p.Conn.Exchange(ctx, command) }
	if p.bench.proxy == nil {
		return pass(command)
	}
	return p.bench.proxy(command, pass)
}

func answer(code tpm2.TPMRC, body ...byte) []byte {
	b := binary.BigEndian.AppendUint32([]byte{0x80, 0x01, 0, 0, 0, byte(headerSize + len(body))}, uint32(code))
	return append(b, body...)
}

// bench is an swtpm that also holds somebody else's wormhole.
type bench struct {
	*testing.T
	process      *swtpm.Process
	state, other string
	dial         tpm.Dialer
	proxy        proxy
	options      Options
	held         []byte
}

func newBench(t *testing.T) *bench {
	swtpmtest.Require(t)
	dir := t.TempDir()
	p := require.Value(swtpm.Start(t.Context(), dir))
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	b := &bench{T: t, process: p, state: filepath.Join(dir, swtpm.StateName), other: t.TempDir(), dial: require.Value(tpm.ParseAddress(p.Address()))}
	b.options = Options{Address: p.Address(), Dir: filepath.Join(t.TempDir(), "test")}
	b.options.Config.Dial = func(ctx context.Context) (tpm.Conn, error) {
		conn, err := b.dial(ctx)
		return proxied{conn, b}, err
	}
	require.Value(tpm.Provision(t.Context(), tpm.Config{Dial: b.dial}, b.other, true))
	b.held = b.inventory()
	return b
}

// inventory returns the TPM's lists of indices, sessions and keys.
func (b *bench) inventory() (lists []byte) {
	conn := require.Value(b.dial(b.Context()))
	defer func() { require.NoError(b, conn.Close()) }()
	for _, kind := range []byte{0x01, 0x02, 0x03, 0x80, 0x81} {
		getCapability := []byte{0x80, 0x01, 0, 0, 0, 22, 0, 0, 0x01, 0x7a, 0, 0, 0, 1, kind, 0, 0, 0, 0, 0, 0, 100}
		lists = append(lists, require.Value(conn.Exchange(b.Context(), getCapability))...)
	}
	return lists
}

func (b *bench) run(ctx context.Context, step Step) (*Report, error) {
	b.options.Step = step
	return Run(ctx, b.options)
}

// want runs a step, and requires that it fails just these checks. It returns the report.
func (b *bench) want(step Step, failures ...string) string {
	b.Helper()
	report, err := b.run(b.Context(), step)
	require.NoError(b, err)
	var failed []string
	for _, r := range report.Results {
		if r.Failed() {
			b.Log(r.Promise, r.Err)
			failed = append(failed, r.Promise)
		}
	}
	var text strings.Builder
	require.NoError(b, report.Print(&text))
	if !slices.Equal(failed, failures) || strings.HasSuffix(text.String(), "\nPASSED\n") != (len(failures) == 0) {
		b.Fatalf("want the failures %q, got:\n%s", failures, &text)
	}
	return text.String()
}

// wantClean requires that nothing is left, and that the other wormhole is untouched.
func (b *bench) wantClean() {
	b.Helper()
	if got := b.inventory(); !bytes.Equal(got, b.held) {
		b.Fatalf("the TPM lists\n%x, want\n%x", got, b.held)
	}
	if left, err := os.ReadDir(b.options.Dir); err == nil {
		b.Fatalf("the folder is left, with %v", left)
	}
	w := require.Value(tpm.Open(b.Context(), tpm.Config{Dial: b.dial}, b.other))
	defer func() { require.NoError(b, w.Close()) }()
	if mark := require.Value(w.Mark(b.Context())); mark != w.Identity().Origin() {
		b.Fatalf("the other wormhole has moved to %s", mark)
	}
}

func (b *bench) cutPower() { require.NoError(b, b.process.Restart(b.Context())) }

func (b *bench) rollBack(state []byte) {
	b.process.Kill()
	require.NoError(b, os.WriteFile(b.state, state, 0o600))
	b.cutPower()
}

func TestSoundTPMPassesWithTheStatedFlashWrites(t *testing.T) {
	b := newBench(t)
	// swtpm's state file is its flash.
	writes, last := 0, require.Value(os.ReadFile(b.state))
	b.proxy = func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
		response, err := pass(command)
		if now := require.Value(os.ReadFile(b.state)); !bytes.Equal(now, last) {
			writes, last = writes+1, now
		}
		return response, err
	}
	report := require.Value(b.run(t.Context(), Once))
	stated := int(report.meter.flashWrites(256))
	t.Logf("%d flash writes, and about %d stated", writes, stated)
	if report.Failures() > 0 || max(stated, writes) >= 100 || writes < stated*3/4 {
		t.Errorf("%d flash writes, about %d stated, and the results %v", writes, stated, report.Results)
	}
	b.wantClean()
}

func TestMisbehavingTPMFails(t *testing.T) {
	pretend := func(code tpm2.TPMCC, body ...byte) proxy {
		return func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
			response, err := pass(command)
			if err == nil && codeOf(command) == code && codeOf(response) != 0 {
				return answer(0, body...), nil
			}
			return response, err
		}
	}
	var undefined, lied, written bool
	for name, c := range map[string]struct {
		proxy    proxy
		failures []string
	}{
		"it loads a session twice": {pretend(tpm2.TPMCCContextLoad, 2, 0, 0, 0), []string{"a session cannot be continued or forked"}},
		"it writes any index":      {pretend(tpm2.TPMCCNVWrite, 0, 0, 0, 0), []string{"the counter cannot be written", "the journal cannot be written"}},
		"its restricted key signs anything": {
			pretend(tpm2.TPMCCSign, 0, 0, 0, 10, 0, 0x18, 0, 0x0b, 0, 1, 1, 0, 1, 1, 0, 0, 1, 0, 0),
			[]string{"a plain signature is no certificate"},
		},
		"a redefined counter starts again": {func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
			response, err := pass(command)
			undefined = undefined || codeOf(command) == tpm2.TPMCCNVUndefineSpace
			if codeOf(command) == tpm2.TPMCCNVRead && undefined && !lied {
				binary.BigEndian.PutUint64(response[headerSize+6:], 1)
				lied = true
			}
			return response, err
		}, []string{"a redefined counter does not go back"}},
		"it answers a read with too few bytes": {func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
			if codeOf(command) == tpm2.TPMCCNVRead && written {
				written = false
				return answer(0, 0, 0, 0, 0), nil
			}
			response, err := pass(command)
			written = codeOf(command) == tpm2.TPMCCNVWrite && codeOf(response) == 0
			return response, err
		}, []string{"a plain index cannot stand in for the counter"}},
		"it lacks GetSessionAuditDigest": {func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
			return pass(bytes.Replace(command, []byte{0, 0, 0, 2, 0, 0, 1, 0x4d}, []byte{0, 0, 0, 2, 0, 0, 1, 0x4e}, 1))
		}, []string{"it has every command that a wormhole needs"}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			b.proxy = c.proxy
			b.want(BeforeReboot, c.failures...)
			b.wantClean()
		})
	}
}

func TestCounterThatStandsStillFailsEveryCheckThatSigns(t *testing.T) {
	b := newBench(t)
	fresh := false
	b.proxy = func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
		if codeOf(command) == tpm2.TPMCCNVIncrement && !fresh {
			return answer(0, 0, 0, 0, 0), nil
		}
		fresh = codeOf(command) == tpm2.TPMCCNVDefineSpace
		return pass(command)
	}
	report := require.Value(b.run(t.Context(), Once))
	for _, r := range report.Results {
		if strings.HasSuffix(r.Group, " a journal") && !r.Failed() {
			t.Errorf("%s: %q passed", r.Group, r.Promise)
		}
	}
	if report.Failures() < 16 {
		t.Errorf("only %d checks failed", report.Failures())
	}
	b.wantClean()
}

func TestTPMWithoutCertifyPasses(t *testing.T) {
	b := newBench(t)
	b.proxy = func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
		if codeOf(command) == tpm2.TPMCCNVCertify {
			const kernelLayer = 11 << 16
			return answer(kernelLayer | tpm2.TPMRCCommandCode), nil
		}
		return pass(command)
	}
	if text := b.want(Once); !strings.Contains(text, "\nskipped ") {
		t.Errorf("nothing is skipped in:\n%s", text)
	}
}

func TestReportHoldsNoErrorsText(t *testing.T) {
	failure := fmt.Errorf("secret.example.org: %w", tpm2.TPMRCFailure)
	report := Report{Results: []Result{{Group: "TPM", Promise: "it works", Err: failure}}, address: "unix:/home/secret/sock", meter: newMeter()}
	report.info.SignaturesPerWrite, report.info.Maker = 256, "\x1b[2J"
	var text strings.Builder
	require.NoError(t, report.Print(&text))
	if got := text.String(); !strings.Contains(got, "it works (TPM code 0x101)") || strings.Contains(got, "secret") || strings.ContainsAny(got, "/\x1b") {
		t.Errorf("got:\n%s", got)
	}
}

// The TPM refuses one kind of command, from a result of the test on.
func TestCrowdedTPMGetsNoVerdict(t *testing.T) {
	b := newBench(t)
	for _, c := range []struct {
		after   string
		command tpm2.TPMCC
		refusal tpm2.TPMRC // zero for a lost connection
		want    string
	}{
		{"lying host", tpm2.TPMCCContextSave, tpm2.TPMRCContextGap, "context gap: stop that program"},
		{"lying host", tpm2.TPMCCStartAuthSession, tpm2.TPMRCSessionMemory, "run tpm2_flushcontext"},
		{"lying host", tpm2.TPMCCNVDefineSpace, tpm2.TPMRCNVSpace, "storage is full"},
		{groupOf(false), tpm2.TPMCCStartAuthSession, tpm2.TPMRCContextGap, "context gap: stop that program"},
		{groupOf(true), tpm2.TPMCCNVExtend, 0, "unplugged"},
	} {
		b.proxy = nil
		b.options.Progress = func(r Result) {
			if r.Group != c.after {
				return
			}
			b.proxy = func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
				switch {
				case codeOf(command) != c.command:
					return pass(command)
				case c.refusal == 0:
					return nil, errors.New("unplugged")
				}
				return answer(c.refusal), nil
			}
		}
		report, err := b.run(t.Context(), BeforeReboot)
		var text strings.Builder
		require.NoError(t, report.Print(&text))
		if err == nil || !strings.Contains(err.Error(), c.want) || !strings.HasSuffix(text.String(), "\nUNFINISHED\n") {
			t.Errorf("got %v, want %q, with the report:\n%s", err, c.want, &text)
		}
		b.wantClean()
	}
}

func TestSecondStep(t *testing.T) {
	b := newBench(t)
	b.want(BeforeReboot)
	for step, want := range map[Step]string{Once: "give --after-reboot", AfterReboot: "has not restarted"} {
		if _, err := b.run(t.Context(), step); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	b.cutPower()
	b.options.Config.EndorsementPassword = []byte("mistyped")
	if _, err := b.run(t.Context(), AfterReboot); !errors.Is(err, wormhole.ErrDenied) {
		t.Fatalf("got %v, want ErrDenied", err)
	}
	b.options.Config.EndorsementPassword = nil
	if text := b.want(AfterReboot); !strings.Contains(text, "the counter does not go back (jumped by ") || !strings.Contains(text, "low bits") {
		t.Errorf("no jump in:\n%s", text)
	}
	b.wantClean()
}

func TestAJumpThatMembersWouldDoubtFails(t *testing.T) {
	for after, sound := range map[uint64]bool{511: true, 512: false, 300 + 255: false} {
		if r := jumpResult("", 300, after, 255); (r.Err == nil) != sound {
			t.Errorf("from 300 to %d: %v", after, r.Err)
		}
	}
}

func TestRolledBackTPMFailsTheSecondStep(t *testing.T) {
	// The state is the one at the last result of the first step for which "when" holds.
	for name, c := range map[string]struct {
		when     func(done int, r Result) bool
		failures []string
	}{
		"to before the wormholes": {func(done int, _ Result) bool { return done == 1 }, []string{"the keys and the indices survive"}},
		"to before the last signatures": {
			func(_ int, r Result) bool { return r.Group == groupOf(true) },
			[]string{"the counter does not go back", "the journal holds"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			var state []byte
			done := 0
			b.options.Progress = func(r Result) {
				done++
				if c.when(done, r) {
					state = require.Value(os.ReadFile(b.state))
				}
			}
			b.want(BeforeReboot)
			b.options.Progress = nil
			b.rollBack(state)
			b.want(AfterReboot, c.failures...)
			b.wantClean()
		})
	}
}

// The test is stopped in each kind of command that takes or frees something. The TPM
// carries that command out, and after a kill it hears no other.
func TestStoppedTestLeavesNothing(t *testing.T) {
	b := newBench(t)
	stops := map[tpm2.TPMCC][]int{
		tpm2.TPMCCCreatePrimary: {1, 4}, tpm2.TPMCCEvictControl: {1, 2}, tpm2.TPMCCNVDefineSpace: {1, 2}, tpm2.TPMCCNVUndefineSpace: {1, 4},
		tpm2.TPMCCStartAuthSession: {1, 4, 20}, tpm2.TPMCCContextSave: {1, 2}, tpm2.TPMCCContextLoad: {1, 2},
	}
	for code, counts := range stops {
		for _, count := range counts {
			for _, killed := range []bool{false, true} {
				ctx, interrupt := context.WithCancel(t.Context())
				seen := 0
				b.proxy = func(command []byte, pass func([]byte) ([]byte, error)) ([]byte, error) {
					if seen >= count && killed {
						return nil, errors.New("killed")
					}
					response, err := pass(command)
					if codeOf(command) == code {
						seen++
					}
					if codeOf(command) == code && seen == count {
						interrupt()
						return nil, context.Canceled
					}
					return response, err
				}
				report, err := b.run(ctx, Once)
				interrupt()
				if err == nil || report.Failures() > 0 {
					t.Fatalf("stopped in command %#x number %d: got %v and %v", code, count, err, report.Results)
				}
				b.proxy = nil
				if killed {
					require.Value(b.run(t.Context(), Clean))
				}
				t.Logf("command %#x number %d, killed: %t", code, count, killed)
				b.wantClean()
			}
		}
	}
}
