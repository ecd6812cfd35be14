//go:build linux

package accidents_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const (
	fewFiles, crowd = 1024, 1100
	filesWarning    = "the limit on open files"
)

// limited returns a wrapper that follows the warning's advice.
func limited(files int) []string {
	return []string{"sh", "-c", `ulimit -n "$0" && exec "$@"`, strconv.Itoa(files)}
}

func needFiles(t *testing.T) {
	t.Helper()
	if p2p.OpenFileLimit() < 4*fewFiles {
		t.Skip("this test needs 4,096 open files; raise the limit with ulimit -n")
	}
}

// warned returns a figure of the warning.
func warned(t *testing.T, p *harness.Process, key string) int {
	t.Helper()
	found := regexp.MustCompile(filesWarning + `.* ` + key + `=(\d+)`).FindStringSubmatch(p.Stderr())
	if found == nil {
		t.Fatalf("%s gives no warning with %q:\n%s", p, key, p.Stderr())
	}
	return require.Value(strconv.Atoi(found[1]))
}

func openFiles(p *harness.Process) int {
	open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.Pid())) // A process that has ended has none.
	return len(open)
}

// connectCrowd has each client try once to reach member 1. It returns how many got
// as far as a stream, and a function that sends all away.
func connectCrowd(t *testing.T, c *harness.Cluster) (admitted int, leave func()) {
	t.Helper()
	file, key := require.Value(cluster.Load(c.File)), require.Value(cluster.LoadKey(c.Key))
	ctx, leave := context.WithCancel(t.Context())
	var streams atomic.Int32
	var dials errgroup.Group
	dials.SetLimit(32)
	for range crowd {
		dials.Go(func() error {
			host, err := p2p.NewClientHost(key)
			if err != nil {
				return err
			}
			context.AfterFunc(ctx, func() { _ = host.Close() })
			if stream, err := host.Open(ctx, file.Members[0], protocol.ID(wire.ClientProtocol(file.ID))); err == nil {
				streams.Add(1)
				_ = stream.Reset()
			}
			return nil
		})
	}
	require.NoError(t, dials.Wait())
	return int(streams.Load()), leave
}

// connectSilent opens connections that say nothing, and last until the test ends.
func connectSilent(t *testing.T, address string) {
	t.Helper()
	for range crowd {
		conn := require.Value(new(net.Dialer).DialContext(t.Context(), "tcp", address))
		t.Cleanup(func() { _ = conn.Close() })
	}
}

func TestMemberKeepsDescriptorsFromACrowd(t *testing.T) {
	needFiles(t)
	c := harness.New(t, harness.Options{Soft: true, Init: []string{"--snapshot-interval", "1KiB"}})
	n := c.Node(1)
	n.Wrapper = limited(fewFiles)
	c.Start()
	c.Converge()
	// A client that is in before the crowd stays in.
	early := c.Client(client.WithTimeout(require.Patience))
	require.Eventually(t, "a client to connect", func() bool { return clustertest.StatusOf(early, 1).State == client.StateOrdering })

	_, leave := connectCrowd(t, c)
	connectSilent(t, fmt.Sprint("127.0.0.1:", c.BasePort))
	if open := openFiles(n.Process); open == 0 || open > fewFiles-200 {
		t.Fatalf("the member holds %d of %d descriptors", open, fewFiles)
	}
	// Member 3 must get back in, and member 1 must write new files for snapshots.
	c.Node(2).Kill()
	c.Node(3).Kill()
	c.Start(3)
	for range 5 {
		_, err := early.Submit(t.Context(), make([]byte, 2<<10))
		require.NoError(t, err)
	}
	leave()
	require.Eventually(t, "a new client to be served", func() bool { return c.Command(nil, "log", "--node", "1").Wait().Code == 0 })
	if strings.Contains(n.Stderr(), "level=ERROR") {
		t.Error("the member logged an error")
	}

	if room := warned(t, n.Process, "clients"); room != 588 {
		t.Errorf("the member has room for %d clients, which is not what docs/limits.md says", room)
	}
	n.Wrapper = limited(warned(t, n.Process, "wanted"))
	n.Stop()
	n.Start()
	if admitted, _ := connectCrowd(t, c); admitted <= fewFiles || strings.Contains(n.Stderr(), filesWarning) {
		t.Errorf("with the advised limit the member admits %d clients, or still warns", admitted)
	}
}

func TestGatewayKeepsDescriptorsFromACrowd(t *testing.T) {
	needFiles(t)
	c, address := single(t), ""
	start := func(files int) *harness.Process {
		args := append(limited(files), harness.Program(), "gateway", "--cluster", c.File, "--listen", "127.0.0.1:0", "--state", filepath.Join(t.TempDir(), "state"))
		p := harness.Spawn(t, exec.Command(args[0], args[1:]...))
		require.Eventually(t, "the gateway to listen", func() bool { return strings.HasSuffix(p.Stdout(), "\n") && strings.Contains(p.Stderr(), "msg=started") })
		address = strings.TrimSpace(strings.TrimPrefix(p.Stdout(), "http://"))
		return p
	}
	c.Start()
	gateway := start(fewFiles)
	room := warned(t, gateway, "connections")
	caller := require.Value(new(net.Dialer).DialContext(t.Context(), "tcp", address))
	defer caller.Close()
	connectSilent(t, address)
	require.Eventually(t, "the gateway to fill up", func() bool { return openFiles(gateway) >= room })

	// This is the first request, so the gateway has yet to dial the member.
	require.Value(fmt.Fprint(caller, "POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\nhi"))
	if status := require.Value(bufio.NewReader(caller).ReadString('\n')); !strings.HasPrefix(status, "HTTP/1.1 2") {
		t.Errorf("the gateway answers %q", status)
	}
	if advised := start(warned(t, gateway, "wanted")); strings.Contains(advised.Stderr(), filesWarning) {
		t.Error("the gateway still warns with the advised limit")
	}
}
