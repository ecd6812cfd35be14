package tpm

import (
	"context"
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

var errCut = errors.New("the test cut the connection")

// hook stands between a wormhole and its TPM, and passes on what it likes.
type hook func(ctx context.Context, tpm Conn, command []byte) ([]byte, error)

type hooked struct {
	Conn
	hook *hook
}

func (h hooked) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	if *h.hook == nil {
		return h.Conn.Exchange(ctx, command)
	}
	return (*h.hook)(ctx, h.Conn, command)
}

func (h hooked) Unwrap() Conn { return h.Conn }

func withHook(dial Dialer, h *hook) Dialer {
	return func(ctx context.Context) (Conn, error) {
		conn, err := dial(ctx)
		if err != nil {
			return nil, err
		}
		return hooked{conn, h}, nil
	}
}

func codeOf(command []byte) tpm2.TPMCC { return tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])) }

func refusal(code tpm2.TPMRC) []byte {
	return binary.BigEndian.AppendUint32([]byte{0x80, 0x01, 0, 0, 0, headerSize}, uint32(code))
}

// rig is a wormhole on a TPM, with a hook between them.
type rig struct {
	testing.TB
	machine
	hook   hook
	config Config
	dir    string
	id     *Identity
	w      *Wormhole
	at     wormhole.Mark
	lastID uint64
}

func bareRig(t testing.TB, m machine) *rig {
	r := &rig{TB: t, machine: m, dir: t.TempDir()}
	// Tests reach into the wormhole, so it must not rest unless they ask for that.
	r.config = Config{Dial: withHook(m.dial, &r.hook), linger: time.Hour}
	return r
}

func newRig(t testing.TB, m machine, journal bool) *rig {
	r := bareRig(t, m)
	r.provision(journal)
	return r
}

func (r *rig) provision(journal bool) {
	r.Helper()
	var err error
	r.id, err = Provision(r.Context(), r.config, r.dir, journal)
	require.NoError(r, err)
	r.at = r.id.Origin()
	r.open()
}

func (r *rig) open() {
	r.Helper()
	w, err := Open(r.Context(), r.config, r.dir)
	require.NoError(r, err)
	r.w = w
	r.Cleanup(func() { r.hook = nil; _ = w.Close() })
}

// die ends the wormhole as SIGKILL would, with no word to the TPM.
func (r *rig) die() {
	if r.w.link != nil {
		r.w.link.broken = true
	}
	require.NoError(r, r.w.Close())
}

func (r *rig) sign(digest wormhole.Digest) wormhole.Certificate {
	r.Helper()
	cert, err := r.w.Sign(r.Context(), r.at, digest)
	require.NoError(r, err)
	r.accept(digest, cert)
	return cert
}

func (r *rig) accept(digest wormhole.Digest, cert wormhole.Certificate) {
	r.Helper()
	require.NoError(r, r.id.Verify(digest, cert))
	if cert.Before() != r.at || cert.ID <= r.lastID {
		r.Fatalf("id %d follows %s; want an id above %d that follows %s", cert.ID, cert.Before(), r.lastID, r.at)
	}
	r.at, r.lastID = cert.After(digest), cert.ID
}

// resume signs after a failure, and reports whether an id was burnt.
func (r *rig) resume(digest wormhole.Digest) (burnt bool) {
	r.Helper()
	cert, err := r.w.Sign(r.Context(), r.at, digest)
	if err == nil {
		r.accept(digest, cert)
		return false
	}
	if r.id.Journal() || !errors.Is(err, wormhole.ErrDiverged) {
		r.Fatal(err)
	}
	r.at, err = r.w.Mark(r.Context())
	require.NoError(r, err)
	r.sign(digest)
	return true
}

// direct is another program, which uses the TPM while the wormhole is closed.
func (m machine) direct(t testing.TB, use func(l *link)) {
	t.Helper()
	l, err := Config{Dial: m.dial}.connect(t.Context())
	require.NoError(t, err)
	defer l.close()
	use(l)
}

// inventory lists the TPM's indices, sessions and keys.
func (m machine) inventory(t testing.TB) (all []tpm2.TPMHandle) {
	t.Helper()
	m.direct(t, func(l *link) {
		for _, kind := range []tpm2.TPMHT{tpm2.TPMHTNVIndex, tpm2.TPMHTHMACSession, tpm2.TPMHTPolicySession, tpm2.TPMHTTransient, tpm2.TPMHTPersistent} {
			list, err := handles(t.Context(), l, tpm2.TPMHandle(kind)<<24)
			require.NoError(t, err)
			all = append(all, list...)
		}
	})
	return all
}

func clearTPM(t testing.TB, l *link) {
	t.Helper()
	_, err := tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHLockout, Auth: tpm2.PasswordAuth(nil)}}.Execute(l.with(t.Context()))
	require.NoError(t, err)
}

func shutDown(t testing.TB, l *link) {
	t.Helper()
	_, err := tpm2.Shutdown{ShutdownType: tpm2.TPMSUClear}.Execute(l.with(t.Context()))
	require.NoError(t, err)
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func bothModes(t *testing.T, run func(t *testing.T, journal bool)) {
	t.Run("journal", func(t *testing.T) { run(t, true) })
	t.Run("no journal", func(t *testing.T) { run(t, false) })
}
