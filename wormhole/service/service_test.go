package service

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/soft"
	"github.com/pawl-bft/pawl/wormhole/wormholetest"
)

// socketPath is shorter than t.TempDir's, which holds the test's name.
func socketPath(t testing.TB) string {
	dir, err := os.MkdirTemp("", "pawl")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	return filepath.Join(dir, "sock")
}

func provision(t testing.TB, journal bool) (string, soft.Identity) {
	dir := t.TempDir()
	id, err := soft.Provision(dir, journal)
	require.NoError(t, err)
	return dir, id
}

func serve(t testing.TB, dir, path string) (stop func()) {
	w, err := soft.Open(dir)
	require.NoError(t, err)
	l, err := Listen(path, -1)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- errors.Join(Serve(ctx, l, w, w.Identity().Bytes()), w.Close()) }()
	stop = sync.OnceFunc(func() { cancel(); require.NoError(t, <-done) })
	t.Cleanup(stop)
	return stop
}

func dial(t testing.TB, path string) *Client {
	c, err := Dial(t.Context(), path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c
}

func TestConforms(t *testing.T) {
	wormholetest.Run(t, func(t *testing.T, journal bool) wormholetest.Subject {
		dir, id := provision(t, journal)
		path := socketPath(t)
		stop := serve(t, dir, path)
		return wormholetest.Subject{
			Verifier: id,
			Open:     func(ctx context.Context) (wormhole.Wormhole, error) { return Dial(ctx, path) },
			PowerCut: func() { stop(); stop = serve(t, dir, path) },
		}
	})
}

func TestCrashedClientGetsItsCertificateBack(t *testing.T) {
	dir, id := provision(t, false)
	path := socketPath(t)
	serve(t, dir, path)
	var certs [2][]byte
	for i := range certs {
		c := dial(t, path)
		cert, err := c.Sign(t.Context(), id.Origin(), wormholetest.Digest(1))
		require.NoError(t, errors.Join(err, c.Close()))
		certs[i] = cert.Bytes()
	}
	if !bytes.Equal(certs[0], certs[1]) {
		t.Error("the certificates differ")
	}
}

func TestAnotherWormholeOnTheSocketIsRefused(t *testing.T) {
	first, _ := provision(t, true)
	second, _ := provision(t, true)
	path := socketPath(t)
	stop := serve(t, first, path)
	c := dial(t, path)
	stop()
	if _, err := c.Mark(t.Context()); !errors.Is(err, wormhole.ErrUnavailable) {
		t.Errorf("got %v, want ErrUnavailable", err)
	}
	stop = serve(t, second, path)
	if _, err := c.Mark(t.Context()); !errors.Is(err, wormhole.ErrNotEnrolled) {
		t.Errorf("got %v, want ErrNotEnrolled", err)
	}
	// The error says to start the service on the member's folder.
	stop()
	serve(t, first, path)
	_, err := c.Mark(t.Context())
	require.NoError(t, err)
}

func TestSecondClientGetsInOnceTheFirstHasStopped(t *testing.T) {
	dir, _ := provision(t, true)
	path := socketPath(t)
	serve(t, dir, path)
	first := dial(t, path)
	if _, err := Dial(t.Context(), path); !errors.Is(err, wormhole.ErrBusy) {
		t.Fatalf("got %v, want ErrBusy", err)
	}
	require.NoError(t, first.Close())
	dial(t, path)
}

func TestListen(t *testing.T) {
	path := socketPath(t)
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	require.NoError(t, err)
	stale.SetUnlinkOnClose(false)
	require.NoError(t, stale.Close())
	for group, want := range map[int]os.FileMode{-1: 0o600, os.Getgid(): 0o660} {
		l, err := Listen(path, group)
		require.NoError(t, err)
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
			t.Errorf("got %v, %v; want mode %v", info, err, want)
		}
		if _, err := Listen(path, group); err == nil {
			t.Error("took over a live socket")
		}
		require.NoError(t, l.Close())
	}
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
		t.Errorf("left %v", left)
	}
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	if _, err := Listen(path, -1); err == nil {
		t.Error("replaced a file")
	}
}

func TestGarbageEndsOnlyItsConnection(t *testing.T) {
	dir, id := provision(t, true)
	path := socketPath(t)
	serve(t, dir, path)
	for _, garbage := range []string{"\xff\xff\x01\x02", "\x00\x02\x02\x01", "\x00\x00\x01\x01"} {
		conn, err := net.Dial("unix", path)
		require.NoError(t, err)
		_, err = io.WriteString(conn, garbage)
		require.NoError(t, err)
		_, err = io.ReadAll(conn)
		require.NoError(t, errors.Join(err, conn.Close()))
	}
	if mark, err := dial(t, path).Mark(t.Context()); err != nil || mark != id.Origin() {
		t.Errorf("got %s, %v", mark, err)
	}
}

func FuzzMessage(f *testing.F) {
	dir, id := provision(f, true)
	w, err := soft.Open(dir)
	require.NoError(f, err)
	f.Cleanup(func() { require.NoError(f, w.Close()) })
	for _, m := range []message{
		{kind: askMark},
		{askSign, append(appendMark(nil, id.Origin()), make([]byte, 32)...)},
		failure(errors.New("\x1b[2J")),
	} {
		var b bytes.Buffer
		require.NoError(f, m.write(&b))
		f.Add(b.Bytes())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := readMessage(bytes.NewReader(b))
		if err != nil {
			return
		}
		if err := m.err(); err != nil && strings.ContainsAny(err.Error(), "\x1b\n") {
			t.Fatalf("%q reaches the terminal", err)
		}
		if body, _ := (&server{wormhole: w}).answer(t.Context(), m); len(body) > maxBody {
			t.Fatalf("an answer of %d bytes", len(body))
		}
	})
}
