package tpm

import (
	"bytes"
	"context"
	"errors"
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
	"github.com/pawl-bft/pawl/wormhole/wormholetest"
)

// signCommands is what a signature sends, with a journal and without.
var signCommands = map[bool][]tpm2.TPMCC{
	true:  {tpm2.TPMCCNVExtend, tpm2.TPMCCNVRead, tpm2.TPMCCNVIncrement, tpm2.TPMCCNVRead, tpm2.TPMCCNVRead, tpm2.TPMCCGetSessionAuditDigest},
	false: {tpm2.TPMCCNVRead, tpm2.TPMCCNVIncrement, tpm2.TPMCCNVRead, tpm2.TPMCCHash, tpm2.TPMCCGetSessionAuditDigest},
}

// dieAt cuts the connection for good at command n, before or after the TPM runs it.
func dieAt(n int, delivered bool) hook {
	return func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		if n--; n >= 0 {
			return tpm.Exchange(ctx, command)
		}
		if n == -1 && delivered {
			_, _ = tpm.Exchange(ctx, command)
		}
		return nil, errCut
	}
}

// onceAt lets fault handle command n.
func onceAt(n int, fault hook) hook {
	return func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		if n--; n == -1 {
			return fault(ctx, tpm, command)
		}
		return tpm.Exchange(ctx, command)
	}
}

func TestCrashAtEachCommandOnSocket(t *testing.T) { crashAtEachCommand(t, onSocket) }
func TestCrashAtEachCommandOnTCP(t *testing.T)    { crashAtEachCommand(t, onTCP) }

func crashAtEachCommand(t *testing.T, start func(testing.TB) machine) {
	bothModes(t, func(t *testing.T, journal bool) {
		r := newRig(t, start(t), journal)
		increment := slices.Index(signCommands[journal], tpm2.TPMCCNVIncrement)
		for _, powerCut := range []bool{false, true} {
			for i := range 2 * len(signCommands[journal]) {
				n, delivered := i/2, i%2 == 1
				r.sign(digestA)
				r.hook = dieAt(n, delivered)
				_, err := r.w.Sign(t.Context(), r.at, digestB)
				wantError(t, err, wormhole.ErrUnavailable)
				r.die()
				if r.hook = nil; powerCut {
					r.powerCut()
				}
				r.open()
				spent := !journal && (n > increment || n == increment && delivered)
				if burnt := r.resume(digestB); burnt != spent && (spent || !powerCut) {
					t.Errorf("command %d, delivered %t: burnt an id: %t", n, delivered, burnt)
				}
			}
		}
	})
}

func TestPowerCutUnderLoad(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		p := swtpmtest.Start(t)
		r := newRig(t, onSwtpm(t, p), journal)
		for round := range 8 {
			killed := make(chan struct{})
			r.hook = onceAt(20+round, func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
				go func() { p.Kill(); close(killed) }()
				return tpm.Exchange(ctx, command)
			})
			for n := 0; ; n++ {
				digest := wormholetest.Digest(n)
				cert, err := r.w.Sign(t.Context(), r.at, digest)
				if err == nil {
					r.accept(digest, cert)
					continue
				}
				wantError(t, err, wormhole.ErrUnavailable)
				<-killed
				r.powerCut()
				r.resume(digest)
				break
			}
		}
	})
}

func TestOrderlyRestartLeavesNoGap(t *testing.T) {
	r := newRig(t, onSocket(t), false)
	r.sign(digestA)
	shutDown(t, r.w.link)
	r.powerCut()
	r.sign(digestB)
}

func TestCancellingLeavesNoGap(t *testing.T) {
	r := newRig(t, onSocket(t), false)
	for n := range signCommands[false] {
		ctx, cancel := context.WithCancel(t.Context())
		r.hook = onceAt(n, func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			cancel()
			return tpm.Exchange(ctx, command)
		})
		cert, err := r.w.Sign(ctx, r.at, digestA)
		if cancel(); n == 0 {
			wantError(t, err, context.Canceled)
		} else {
			require.NoError(t, err)
			r.accept(digestA, cert)
		}
		r.sign(digestB)
	}
}

func TestSigningWithoutJournalSparesTheFlash(t *testing.T) {
	dir := t.TempDir()
	swtpmtest.Require(t)
	p, err := swtpm.Start(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	// swtpm's state file is its flash.
	flash := func() []byte {
		b, err := os.ReadFile(filepath.Join(dir, swtpm.StateName))
		require.NoError(t, err)
		return b
	}
	bothModes(t, func(t *testing.T, journal bool) {
		r := newRig(t, onSwtpm(t, p), journal)
		r.sign(digestA)
		var sent []tpm2.TPMCC
		r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			sent = append(sent, codeOf(command))
			return tpm.Exchange(ctx, command)
		}
		signatures, writes, last := 512, 0, flash()
		if journal {
			signatures = 16
		}
		for range signatures {
			sent = nil
			if r.sign(digestA); !slices.Equal(sent, signCommands[journal]) {
				t.Fatalf("sent %#x, want %#x", sent, signCommands[journal])
			}
			if now := flash(); !bytes.Equal(now, last) {
				writes, last = writes+1, now
			}
		}
		// The TPM also saves its clock now and then, whatever it is asked.
		if journal && writes != signatures || !journal && (writes < 2 || writes > 8) {
			t.Errorf("%d flash writes in %d signatures", writes, signatures)
		}
		t.Logf("%d flash writes in %d signatures", writes, signatures)
	})
}

func TestCommandsThatArePutOffAreRepeated(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		r := bareRig(t, onSocket(t))
		var code tpm2.TPMRC
		refuse := true
		r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			if refuse = !refuse; !refuse {
				return refusal(code), nil
			}
			return tpm.Exchange(ctx, command)
		}
		code = tpm2.TPMRCNVRate
		r.provision(journal)
		first := r.sign(digestA).ID
		codes := []tpm2.TPMRC{tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting, tpm2.TPMRCNVRate, tpm2.TPMRCNVUnavailable, tpm2.TPMRCCanceled}
		for _, code = range codes {
			r.sign(digestB)
		}
		if want := first + uint64(len(codes)); r.lastID != want {
			t.Errorf("the last id is %d, want %d", r.lastID, want)
		}
	})
}

func TestLockoutPassesAndSpendsNothing(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		r := newRig(t, onSocket(t), journal)
		r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			if slices.Contains(signCommands[journal], codeOf(command)) {
				return refusal(tpm2.TPMRCLockout), nil
			}
			return tpm.Exchange(ctx, command)
		}
		_, err := r.w.Sign(t.Context(), r.at, digestA)
		if wantError(t, err, wormhole.ErrUnavailable); wormhole.Final(err) || !strings.Contains(err.Error(), "tpm2_dictionarylockout") {
			t.Errorf("got %v, want a passing error that names the fix", err)
		}
		r.hook = nil
		r.sign(digestA)
	})
}

func TestRealLockoutDoesNotStopSigning(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	const victim = firstIndex + 100
	guarded := counterTemplate(victim, nil)
	guarded.Attributes.NoDA = false
	define(t, r.w.link, guarded, []byte("right"))
	for tries := 0; ; tries++ {
		_, err := r.w.link.run(t.Context(), nvIncrement(victim, []byte("wrong")))
		if errors.Is(err, tpm2.TPMRCLockout) {
			break
		}
		if tries > 100 {
			t.Fatalf("no lockout: %v", err)
		}
	}
	r.sign(digestA)
	r.powerCut()
	r.sign(digestB)
}

func TestLostSessionIsReplaced(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		r := newRig(t, onSocket(t), journal)
		for n := range signCommands[journal] {
			r.sign(digestA)
			r.hook = onceAt(n, func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
				require.NoError(t, (&link{conn: tpm}).flush(ctx, r.w.session))
				return tpm.Exchange(ctx, command)
			})
			spent := !journal && n > slices.Index(signCommands[journal], tpm2.TPMCCNVIncrement)
			if burnt := r.resume(digestB); burnt != spent {
				t.Errorf("command %d: burnt an id: %t", n, burnt)
			}
		}
	})
}

func TestOnlyOurLeakedSessionsAreFreed(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	require.NoError(t, r.w.Close())
	// The other program's session takes the very handle that ours had.
	var foreign tpm2.TPMHandle
	startForeign := func(l *link) {
		var err error
		foreign, err = startSession(t.Context(), l)
		require.NoError(t, err)
	}
	r.direct(t, startForeign)
	want := r.inventory(t)
	check := func() {
		t.Helper()
		r.open()
		r.sign(digestA)
		require.NoError(t, r.w.Close())
		if got := r.inventory(t); !slices.Equal(got, want) || !slices.Contains(got, foreign) {
			t.Fatalf("the TPM holds %#x, want %#x", got, want)
		}
	}
	for i, opened := 0, false; !opened; i++ {
		r.hook = dieAt(i/2, i%2 == 1)
		w, err := Open(t.Context(), r.config, r.dir)
		if r.hook, opened = nil, err == nil; opened {
			r.w = w
			r.die()
		}
		check()
	}

	// After a power cut, the handle in the lease may be anybody's.
	r.powerCut()
	r.open()
	r.die()
	r.powerCut()
	r.direct(t, startForeign)
	check()
}

func TestCorruptSignatureIsNeverReturned(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		response, err := tpm.Exchange(ctx, command)
		if codeOf(command) == tpm2.TPMCCGetSessionAuditDigest {
			response[len(response)-20] ^= 1
		}
		return response, err
	}
	_, err := r.w.Sign(t.Context(), r.at, digestA)
	wantError(t, err, wormhole.ErrUnavailable)
	r.hook = nil
	r.sign(digestA)
}

func BenchmarkSign(b *testing.B) {
	for _, mode := range []string{"journal", "counter"} {
		b.Run(mode, func(b *testing.B) {
			r := newRig(b, onSocket(b), mode == "journal")
			for b.Loop() {
				cert, err := r.w.Sign(b.Context(), r.at, digestA)
				require.NoError(b, err)
				r.at = cert.After(digestA)
			}
		})
	}
}

func BenchmarkVerify(b *testing.B) {
	r := newRig(b, onSocket(b), true)
	cert := r.sign(digestA)
	for b.Loop() {
		require.NoError(b, r.id.Verify(digestA, cert))
	}
}
