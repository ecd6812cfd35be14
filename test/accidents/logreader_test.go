//go:build linux

package accidents_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// closedPipe returns a pipe whose reader has exited.
func closedPipe(t *testing.T) *os.File {
	t.Helper()
	r, w, err := os.Pipe()
	require.NoError(t, err)
	require.NoError(t, r.Close())
	t.Cleanup(func() { _ = w.Close() })
	return w
}

// fullPipe returns a pipe whose reader has stopped reading.
func fullPipe(t *testing.T) *os.File {
	t.Helper()
	var ends [2]int
	require.NoError(t, syscall.Pipe2(ends[:], syscall.O_CLOEXEC|syscall.O_NONBLOCK))
	for block := make([]byte, os.Getpagesize()); ; {
		if _, err := syscall.Write(ends[1], block); err != nil {
			break
		}
	}
	require.NoError(t, syscall.SetNonblock(ends[1], false))
	w := os.NewFile(uintptr(ends[1]), "full pipe")
	t.Cleanup(func() { _, _ = w.Close(), syscall.Close(ends[0]) })
	return w
}

func TestServicesOutliveTheReaderOfTheirLog(t *testing.T) {
	t.Parallel()
	for name, pipe := range map[string]func(*testing.T) *os.File{"closed": closedPipe, "stalled": fullPipe} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			start := func(args ...string) *harness.Process {
				cmd := exec.Command(harness.Program(), args...)
				cmd.Stdout = pipe(t)
				cmd.Stderr = cmd.Stdout
				return harness.Spawn(t, cmd)
			}
			await := func(p *harness.Process, what string, holds func() bool) {
				require.Eventually(t, what, func() bool {
					if !p.Running() {
						t.Fatalf("%s ended with %d", p, p.Wait().Code)
					}
					return holds()
				})
			}
			c := single(t)
			config, socket, address := c.Node(1).Config, filepath.Join(c.Dir, "s"), fmt.Sprint("127.0.0.1:", c.BasePort+90)

			wormhole := start("wormhole", "serve", "--config", config, "--socket", socket)
			await(wormhole, "the socket", func() bool {
				_, err := os.Stat(socket)
				return err == nil
			})
			member := start("run", "--config", config, "--wormhole-address", "service:"+socket, "--log-level", "debug")
			gateway := start("gateway", "--cluster", c.File, "--listen", address, "--state", filepath.Join(c.Dir, "state"))
			web := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: require.Patience}
			await(gateway, "a message to be ordered through all three", func() bool {
				request := require.Value(http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+address+"/v1/messages", strings.NewReader("hello")))
				response, err := web.Do(request)
				return err == nil && response.Body.Close() == nil && response.StatusCode < http.StatusMultipleChoices
			})

			// A failure, too, must end with its own exit status.
			start("run", "--config", config).Fail()
			for _, p := range []*harness.Process{gateway, member, wormhole} {
				p.Signal(syscall.SIGTERM)
				p.Succeed()
			}
		})
	}
}
