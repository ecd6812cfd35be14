package tpm

import (
	"bytes"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
)

func define(t testing.TB, l *link, public tpm2.TPMSNVPublic, password []byte) {
	t.Helper()
	require.NoError(t, Config{}.define(t.Context(), l, public, password))
}

func TestWormholesShareATPM(t *testing.T) {
	m := onSocket(t)
	first := newRig(t, m, true)
	require.NoError(t, first.w.Close())
	want := m.inventory(t)

	// The TPM's lists say that all is free, as after a race with another program.
	second := bareRig(t, m)
	second.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		if codeOf(command) == tpm2.TPMCCGetCapability {
			command = bytes.Clone(command)
			command[headerSize+5] = 0xff
		}
		return tpm.Exchange(ctx, command)
	}
	second.provision(true)
	second.sign(digestA)
	second.die()
	second.hook = nil
	require.NoError(t, Remove(t.Context(), second.config, second.dir))
	if got := m.inventory(t); !slices.Equal(got, want) {
		t.Errorf("the TPM holds %#x, want %#x", got, want)
	}
	if left, _ := os.ReadDir(second.dir); len(left) > 0 {
		t.Errorf("Remove left %v", left)
	}
	_, err := Provision(t.Context(), first.config, first.dir, true)
	wantError(t, err, fs.ErrExist)
	first.open()
	first.sign(digestA)
}

func TestFailedProvisioningFreesWhatItMade(t *testing.T) {
	m := onSocket(t)
	require.NoError(t, newRig(t, m, true).w.Close())
	want := m.inventory(t)
	for name, fault := range map[string]hook{
		"refused": func(context.Context, Conn, []byte) ([]byte, error) { return refusal(tpm2.TPMRCNVSpace), nil },
		"answer lost": func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			_, _ = tpm.Exchange(ctx, command)
			return nil, errCut
		},
	} {
		r := bareRig(t, m)
		for n := 0; ; n++ {
			r.hook = onceAt(n, fault)
			_, err := Provision(t.Context(), r.config, r.dir, true)
			if r.hook = nil; err == nil {
				if n < 10 {
					t.Errorf("%s: command %d failed unnoticed", name, n)
				}
				require.NoError(t, Remove(t.Context(), r.config, r.dir))
				break
			}
			if got := m.inventory(t); !slices.Equal(got, want) {
				t.Fatalf("%s at command %d: the TPM holds %#x, want %#x", name, n, got, want)
			}
		}
	}
}

func TestClearedTPMIsNotTheEnrolledOne(t *testing.T) {
	m := onSocket(t)
	old := newRig(t, m, true)
	clearTPM(t, old.w.link)
	_, err := old.w.Sign(t.Context(), old.at, digestA)
	wantError(t, err, wormhole.ErrNotEnrolled)
	require.NoError(t, old.w.Close())

	// A new wormhole takes the same handles, and is not the old one's to remove.
	heir := newRig(t, m, true)
	require.NoError(t, heir.w.Close())
	if heir.w.key != old.w.key || heir.id.counter.handle != old.id.counter.handle {
		t.Fatal("the handles were not reused")
	}
	_, err = Open(t.Context(), old.config, old.dir)
	wantError(t, err, wormhole.ErrNotEnrolled)
	wantError(t, Remove(t.Context(), old.config, old.dir), wormhole.ErrNotEnrolled)
	heir.open()
	heir.sign(digestA)
}

func TestRemoveSkipsAHandleThatChangedHands(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	handle := r.id.journal.handle
	require.NoError(t, free(t.Context(), r.w.link, r.config, handle, r.id.tag))
	define(t, r.w.link, journalTemplate(handle, nil), nil)
	require.NoError(t, r.w.Close())
	require.NoError(t, Remove(t.Context(), r.config, r.dir))
	if got := r.inventory(t); !slices.Equal(got, []tpm2.TPMHandle{handle}) {
		t.Errorf("the TPM holds %#x, want only %#x", got, handle)
	}
}

func TestMissingTPMMayPass(t *testing.T) {
	p := swtpmtest.Start(t)
	r := newRig(t, onSwtpm(t, p), true)
	require.NoError(t, r.w.Close())
	p.Kill()
	file := filepath.Join(r.dir, "wormhole.json")
	for _, address := range []string{p.Address(), filepath.Join(r.dir, "tpmrm0"), file} {
		dial, err := ParseAddress(address)
		require.NoError(t, err)
		_, err = Open(t.Context(), Config{Dial: dial}, r.dir)
		if wantError(t, err, wormhole.ErrUnavailable); wormhole.Final(err) {
			t.Errorf("%v is final", err)
		}
	}
	r.powerCut()
	r.open()
	r.sign(digestA)
}

func TestPasswords(t *testing.T) {
	r := bareRig(t, onSocket(t))
	owner, endorsement := []byte("owner"), []byte("endorsement")
	r.direct(t, func(l *link) {
		for hierarchy, password := range map[tpm2.TPMHandle][]byte{tpm2.TPMRHOwner: owner, tpm2.TPMRHEndorsement: endorsement} {
			_, err := tpm2.HierarchyChangeAuth{AuthHandle: hierarchy, NewAuth: tpm2.TPM2BAuth{Buffer: password}}.Execute(l.with(t.Context()))
			require.NoError(t, err)
		}
	})
	_, err := Provision(t.Context(), r.config, r.dir, false)
	wantError(t, err, wormhole.ErrDenied)
	r.config.OwnerPassword = owner
	r.id, err = Provision(t.Context(), r.config, r.dir, false)
	require.NoError(t, err)
	r.at = r.id.Origin()

	// A wrong password is found before it can burn an id.
	_, err = Open(t.Context(), r.config, r.dir)
	wantError(t, err, wormhole.ErrDenied)
	r.config.OwnerPassword, r.config.EndorsementPassword = nil, endorsement
	r.open()
	r.sign(digestA)
	require.NoError(t, r.w.Close())

	wantError(t, Remove(t.Context(), r.config, r.dir), wormhole.ErrDenied)
	r.config.OwnerPassword = owner
	require.NoError(t, Remove(t.Context(), r.config, r.dir))
}

func TestInspect(t *testing.T) {
	r := bareRig(t, onSocket(t))
	info, err := Inspect(t.Context(), r.config)
	require.NoError(t, err)
	if info.Maker != "IBM" || info.Lacks != nil || info.Certified || info.SignTime == 0 || info.SignaturesPerWrite != 256 {
		t.Errorf("got %+v", info)
	}
	if left := r.inventory(t); len(left) > 0 {
		t.Errorf("the TPM holds %#x", left)
	}
	// A TPM answers for a command that it lacks with the next one that it has.
	r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		return tpm.Exchange(ctx, bytes.Replace(command, []byte{0, 0, 0, 2, 0, 0, 1, 0x4d}, []byte{0, 0, 0, 2, 0, 0, 1, 0x4e}, 1))
	}
	if info, err = Inspect(t.Context(), r.config); err != nil || !slices.Equal(info.Lacks, []string{"GetSessionAuditDigest"}) {
		t.Errorf("got %+v, %v", info, err)
	}
}

func TestKilledProvisioningIsUndoneByTheNext(t *testing.T) {
	r := bareRig(t, onSocket(t))
	for n := 0; ; n++ {
		r.hook = dieAt(n, true)
		_, err := Provision(t.Context(), r.config, r.dir, true)
		r.hook = nil
		finished := err == nil
		if !finished {
			require.Value(Provision(t.Context(), r.config, r.dir, true))
		}
		require.NoError(t, Remove(t.Context(), r.config, r.dir))
		if left := r.inventory(t); len(left) > 0 {
			t.Fatalf("killed in command %d: the TPM holds %#x", n, left)
		}
		if finished {
			return
		}
	}
}
