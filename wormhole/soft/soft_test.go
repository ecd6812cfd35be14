package soft

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/wormholetest"
)

func TestConforms(t *testing.T) {
	wormholetest.Run(t, func(t *testing.T, journal bool) wormholetest.Subject {
		dir := t.TempDir()
		id, err := Provision(dir, journal)
		require.NoError(t, err)
		return wormholetest.Subject{Verifier: id, Open: func(context.Context) (wormhole.Wormhole, error) { return Open(dir) }}
	})
}

// signedOnce returns a closed wormhole, and its counter file before and after.
func signedOnce(t testing.TB) (dir string, id Identity, cert wormhole.Certificate, before, after []byte) {
	dir = t.TempDir()
	id, err := Provision(dir, false)
	require.NoError(t, err)
	before, err = os.ReadFile(filepath.Join(dir, registerName))
	require.NoError(t, err)
	w, err := Open(dir)
	require.NoError(t, err)
	cert, err = w.Sign(t.Context(), id.Origin(), wormholetest.Digest(1))
	require.NoError(t, errors.Join(err, w.Close()))
	after, err = os.ReadFile(filepath.Join(dir, registerName))
	require.NoError(t, err)
	return dir, id, cert, before, after
}

func TestDamageNeverBringsBackAnID(t *testing.T) {
	dir, _, _, before, after := signedOnce(t)
	second := int(copies[1])
	flip := func(offsets ...int) []byte {
		b := bytes.Clone(after)
		for _, i := range offsets {
			b[i] ^= 1
		}
		return b
	}
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"first copy damaged":  {flip(8), nil},
		"second copy damaged": {flip(second + 8), nil},
		"first copy stale":    {append(bytes.Clone(before[:second]), after[second:]...), nil},
		"second copy stale":   {append(bytes.Clone(after[:second]), before[second:]...), nil},
		"truncated":           {after[:second], nil},
		"both damaged":        {flip(8, second+8), wormhole.ErrNotEnrolled},
		"empty":               {nil, wormhole.ErrNotEnrolled},
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, registerName), c.file, 0o600))
		w, err := Open(dir)
		if !errors.Is(err, c.want) {
			t.Fatalf("%s: got %v, want %v", name, err, c.want)
		}
		if err == nil {
			if mark, err := w.Mark(t.Context()); err != nil || mark.ID != 1 {
				t.Errorf("%s: stands at %s (%v), want id 1", name, mark, err)
			}
			require.NoError(t, w.Close())
		}
	}
}

func TestFilesArePrivateAndNeverOverwritten(t *testing.T) {
	dir, id, _, _, _ := signedOnce(t)
	if _, err := Provision(dir, true); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("provisioning twice: got %v, want ErrExist", err)
	}
	w, err := Open(dir)
	require.NoError(t, err)
	if w.Identity() != id || w.register.counter != 1 {
		t.Error("the refused provisioning changed the wormhole")
	}
	if err := Remove(dir); !errors.Is(err, wormhole.ErrBusy) {
		t.Errorf("removing an open wormhole: got %v, want ErrBusy", err)
	}
	require.NoError(t, w.Close())
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		if info, err := e.Info(); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", e.Name(), info, err)
		}
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "other"), nil, 0o600))
	require.NoError(t, Remove(dir))
	if _, err := Open(dir); !errors.Is(err, wormhole.ErrNotEnrolled) {
		t.Errorf("opening a removed wormhole: got %v, want ErrNotEnrolled", err)
	}
	if entries, _ = os.ReadDir(dir); len(entries) != 1 || entries[0].Name() != "other" {
		t.Errorf("Remove left %v", entries)
	}
}

func FuzzVerify(f *testing.F) {
	_, id, cert, _, _ := signedOnce(f)
	f.Add(id.Bytes(), cert.Bytes())
	f.Fuzz(func(t *testing.T, identity, certificate []byte) {
		id, err := ParseIdentity(identity)
		if err != nil {
			return
		}
		if !bytes.Equal(id.Bytes(), identity) {
			t.Fatal("the identity has two encodings")
		}
		if cert, err := wormhole.ParseCertificate(certificate); err == nil {
			if err := id.Verify(wormholetest.Digest(1), cert); err != nil && !errors.Is(err, wormhole.ErrInvalid) {
				t.Fatal(err)
			}
		}
	})
}

func FuzzParseRegister(f *testing.F) {
	f.Add(register{counter: 7, journal: wormholetest.Digest(1)}.bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, ok := parseRegister(b); ok && !bytes.Equal(r.bytes(), b) {
			t.Fatal("the register has two encodings")
		}
	})
}
