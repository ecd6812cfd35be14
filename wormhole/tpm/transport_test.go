package tpm

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
)

func TestParseAddress(t *testing.T) {
	for address, valid := range map[string]bool{
		"/dev/tpmrm0": true, "unix:sock": true, "tcp:localhost:2321": true, "tcp:[::1]:2321": true,
		"": false, "tpmrm0": false, "unix:": false, "tcp:localhost": false, "tcp::2321": false,
		"tcp:localhost:0": false, "tcp:localhost:65536": false, "udp:localhost:1": false,
		"unix:/" + strings.Repeat("x", 108): false,
	} {
		if _, err := ParseAddress(address); (err == nil) != valid {
			t.Errorf("%q: %v", address, err)
		}
	}
}

// No test has a chip, so the device's reads and writes go to swtpm's socket.
func TestSignsThroughAFile(t *testing.T) {
	path := strings.TrimPrefix(swtpmtest.Start(t).Address(), "unix:")
	r := newRig(t, machine{dial: func(context.Context) (Conn, error) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
		if err != nil {
			return nil, err
		}
		defer func() { _ = conn.Close() }()
		file, err := conn.File()
		return device{file, directRoute}, err
	}}, false)
	r.sign(digestA)
}

func TestDeviceThatIsNoTPM(t *testing.T) {
	dial, err := ParseAddress(os.DevNull)
	require.NoError(t, err)
	_, err = Provision(t.Context(), Config{Dial: dial}, t.TempDir(), false)
	wantError(t, err, wormhole.ErrUnavailable)
}

func TestSilentTPMIsGivenUp(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { _ = listener.Close() }()
	dial, err := ParseAddress("tcp:" + listener.Addr().String())
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		if far, err := listener.Accept(); err == nil {
			defer func() { _ = far.Close() }()
			_, _ = far.Read(make([]byte, maxResponse))
			cancel()
			<-t.Context().Done()
		}
	}()
	_, err = Inspect(ctx, Config{Dial: dial})
	wantError(t, err, wormhole.ErrUnavailable)
	wantError(t, err, context.Canceled)
}

// The clock in these two is synctest's, so they take no time.
func TestEachCommandHasADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silent := hook(func(ctx context.Context, _ Conn, _ []byte) ([]byte, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		_, err := (&link{conn: hooked{hook: &silent}}).run(t.Context(), nvIncrement(firstIndex, nil))
		wantError(t, err, context.DeadlineExceeded)
	})
}

func TestPatienceEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		busy := hook(func(context.Context, Conn, []byte) ([]byte, error) { return refusal(tpm2.TPMRCNVRate), nil })
		_, err := (&link{conn: hooked{hook: &busy}}).run(t.Context(), nvIncrement(firstIndex, nil))
		wantError(t, err, tpm2.TPMRCNVRate)
	})
}

func FuzzReadResponse(f *testing.F) {
	f.Add(refusal(tpm2.TPMRCRetry))
	f.Add([]byte("\x80\x01\x00\x00\x00\x0c\x00\x00\x00\x00ab"))
	f.Add([]byte("HTTP/1.1 400 Bad Request"))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, r := range []io.Reader{bytes.NewReader(b), iotest.OneByteReader(bytes.NewReader(b))} {
			if response, err := readResponse(r); err == nil && (len(response) < headerSize || !bytes.HasPrefix(b, response)) {
				t.Fatalf("read %x", response)
			}
		}
	})
}
