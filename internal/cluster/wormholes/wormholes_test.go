package wormholes

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/service"
)

func signOnce(t *testing.T, s *Handle) {
	t.Helper()
	mark, err := s.Mark(t.Context())
	require.NoError(t, err)
	cert, err := s.Sign(t.Context(), mark, wormhole.Digest{1})
	require.NoError(t, err)
	v, err := NewVerifier(s.Identity())
	require.NoError(t, err)
	require.NoError(t, v.Verify(wormhole.Digest{1}, cert))
}

func TestKinds(t *testing.T) {
	for kind, address := range map[wormholeid.Kind]string{wormholeid.Soft: "soft", wormholeid.TPM: swtpmtest.Start(t).Address()} {
		for _, journal := range []Journal{JournalAuto, JournalOff} {
			settings := Settings{Address: address, Dir: t.TempDir()}
			id, err := Provision(t.Context(), settings, journal)
			if require.NoError(t, err); id.Kind != kind || HasJournal(id) != (journal == JournalAuto) {
				t.Errorf("%s, journal %s: got kind %s, journal %t", address, journal, id.Kind, HasJournal(id))
			}
			direct, err := Open(t.Context(), settings)
			require.NoError(t, err)
			signOnce(t, direct)

			socket := filepath.Join(settings.Dir, "s")
			l, err := service.Listen(socket, -1)
			require.NoError(t, err)
			ctx, stop := context.WithCancel(t.Context())
			done := make(chan error)
			go func() { done <- direct.Serve(ctx, l) }()
			served, err := Open(t.Context(), Settings{Address: "service:" + socket})
			if require.NoError(t, err); !served.Identity().Equal(id) || !direct.Identity().Equal(id) {
				t.Error("the identity changed")
			}
			signOnce(t, served)
			stop()
			require.NoError(t, errors.Join(<-done, served.Close(), direct.Close(), Remove(t.Context(), settings)))
		}
	}
}

func TestOnlyADeviceGoesWithoutAJournalByDefault(t *testing.T) {
	if JournalAuto.At("/dev/tpmrm0") || !JournalOn.At("/dev/tpmrm0") || !JournalAuto.At("unix:/run/swtpm") || !JournalAuto.At("tcp:localhost:2321") {
		t.Error("wrong default")
	}
}

func TestRateCap(t *testing.T) {
	settings := Settings{Dir: t.TempDir(), MaxRate: 4}
	_, err := Provision(t.Context(), settings, JournalOff)
	require.NoError(t, err)
	synctest.Test(t, func(t *testing.T) {
		s, err := Open(t.Context(), settings)
		require.NoError(t, err)
		defer func() { require.NoError(t, s.Close()) }()
		start := time.Now()
		for range 5 {
			signOnce(t, s)
		}
		if took := time.Since(start); took != time.Second {
			t.Errorf("five signatures took %v on the fake clock, want 1s", took)
		}
		ctx, cancel := context.WithTimeout(t.Context(), s.Interval()/2)
		defer cancel()
		if _, err := s.Sign(ctx, wormhole.Mark{ID: 5}, wormhole.Digest{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want a timeout", err)
		}
	})
	for _, rate := range []float64{-1, 1e-9, math.NaN(), math.Inf(1)} {
		if CheckRate(rate) == nil {
			t.Errorf("accepted a rate of %v", rate)
		}
	}
}

func TestPassword(t *testing.T) {
	t.Setenv(OwnerPasswordVariable, "from the environment")
	if got, err := password("", OwnerPasswordVariable); err != nil || string(got) != "from the environment" {
		t.Errorf("got %q, %v", got, err)
	}
	file := filepath.Join(t.TempDir(), "password")
	for content, want := range map[string]string{"a b \n": "a b ", "ab\r\n": "ab", "hex:000a\n": "\x00\n", "": ""} {
		require.NoError(t, os.WriteFile(file, []byte(content), 0o600))
		if got, err := password(file, OwnerPasswordVariable); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", content, got, err)
		}
	}
	for _, content := range []string{"hex:secret", strings.Repeat("secret", 100)} {
		require.NoError(t, os.WriteFile(file, []byte(content), 0o600))
		if _, err := password(file, OwnerPasswordVariable); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", content, err)
		}
	}
}
