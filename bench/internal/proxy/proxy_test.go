package proxy

import (
	"bytes"
	"crypto/sha256"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

const delay = 30 * time.Millisecond

func TestEachSignatureIsDelayedOnce(t *testing.T) {
	dir, err := os.MkdirTemp("", "proxy") // short enough for a socket
	require.NoError(t, err)
	defer os.RemoveAll(dir)
	p, err := TPM(filepath.Join(dir, "sock"), strings.TrimPrefix(swtpmtest.Start(t).Address(), "unix:"))
	require.NoError(t, err)
	defer p.Close()
	settings := wormholes.Settings{Address: "unix:" + p.Address(), Dir: filepath.Join(dir, "wormhole")}
	_, err = wormholes.Provision(t.Context(), settings, wormholes.JournalOn)
	require.NoError(t, err)
	s, err := wormholes.Open(t.Context(), settings)
	require.NoError(t, err)
	defer s.Close()

	const signatures = 3
	p.SetDelay(delay)
	start := time.Now()
	for i := range signatures {
		mark, err := s.Mark(t.Context())
		require.NoError(t, err)
		_, err = s.Sign(t.Context(), mark, sha256.Sum256([]byte{byte(i)}))
		require.NoError(t, err)
	}
	if took := time.Since(start); p.Delayed() != signatures || took < signatures*delay {
		t.Fatalf("%d signatures met %d delays and took %v", signatures, p.Delayed(), took)
	}
}

func TestLinkDelaysOneDirection(t *testing.T) {
	for name, open := range map[string]func(string) (*Proxy, error){"caller": SlowCaller, "target": SlowTarget} {
		t.Run(name, func(t *testing.T) {
			listener, err := net.Listen("tcp", anyLoopbackPort)
			require.NoError(t, err)
			defer listener.Close()
			p, err := open(listener.Addr().String())
			require.NoError(t, err)
			defer p.Close()
			p.SetDelay(delay)
			slow, err := net.Dial("tcp", p.Address())
			require.NoError(t, err)
			defer slow.Close()
			fast, err := listener.Accept()
			require.NoError(t, err)
			defer fast.Close()
			if name == "target" {
				slow, fast = fast, slow
			}
			if carry(t, fast, slow); p.Delayed() != 0 {
				t.Fatal("the other direction was delayed")
			}
			if took := carry(t, slow, fast); p.Delayed() == 0 || took < delay {
				t.Fatalf("took %v with %d delays", took, p.Delayed())
			}
		})
	}
}

func carry(t *testing.T, from, to net.Conn) time.Duration {
	t.Helper()
	sent, start := bytes.Repeat([]byte("in order "), 1<<16), time.Now()
	go func() { _, _ = from.Write(sent) }()
	require.NoError(t, to.SetReadDeadline(start.Add(time.Minute)))
	got := make([]byte, len(sent))
	if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("other bytes arrived: %v", err)
	}
	return time.Since(start)
}
