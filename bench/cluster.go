package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pawl-bft/pawl/bench/internal/proxy"
	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cli/load"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
)

// slowMember is the one that a shape holds up.
const slowMember = 1

// shape says how a cluster differs from three members on bare swtpm.
type shape struct {
	members int
	// signing is added to every member's signatures.
	signing time.Duration
	// slowSigning is added to slowMember's signatures, and slowLinks to all that it
	// sends to other members.
	slowSigning, slowLinks time.Duration
}

// testbed is a fresh cluster of pawl processes on default settings.
type testbed struct {
	*site
	layout setup.Layout
	// otherKey is a second client key, since members share their room out by key.
	otherKey string
	nodes    []*exec.Cmd
	proxies  []*proxy.Proxy
}

func (s *site) startPawl(ctx context.Context, sh shape) (*testbed, error) {
	t := &testbed{site: s, otherKey: filepath.Join(s.dir, "other.key")}
	other := cluster.NewKey()
	if err := cluster.SaveKey(t.otherKey, other); err != nil {
		return nil, err
	}
	o := setup.Options{Dir: filepath.Join(s.dir, "cluster"), BasePort: s.basePort, Journal: wormholes.JournalOn, Writers: cluster.Only(cluster.PublicKey(other))}
	delays := map[*proxy.Proxy]time.Duration{}
	for member := 1; member <= max(sh.members, 3); member++ {
		delay := sh.signing
		if member == slowMember {
			delay += sh.slowSigning
		}
		dir := filepath.Join(s.dir, fmt.Sprint("tpm", member))
		if err := os.Mkdir(dir, 0o700); err != nil {
			return nil, err
		}
		tpm, err := swtpm.Start(ctx, dir)
		if err != nil {
			return nil, err
		}
		s.atEnd(tpm.Close)
		address := tpm.Address()
		if delay > 0 {
			p, err := t.keep(proxy.TPM(filepath.Join(dir, "slow"), strings.TrimPrefix(address, "unix:")))
			if err != nil {
				return nil, err
			}
			address, delays[p] = "unix:"+p.Address(), delay
		}
		o.TPMs = append(o.TPMs, address)
	}
	var err error
	if t.layout, err = setup.Init(ctx, o); err != nil {
		return nil, err
	}
	for p, delay := range delays {
		p.SetDelay(delay)
	}
	for member := 1; member <= len(o.TPMs); member++ {
		clusterFile := t.layout.ClusterFile()
		if sh.slowLinks > 0 {
			if clusterFile, err = t.reroute(member, len(o.TPMs), sh.slowLinks); err != nil {
				return nil, err
			}
		}
		if err := t.startNode(member, clusterFile); err != nil {
			return nil, err
		}
	}
	return t, t.awaitOrdering(ctx)
}

func (t *testbed) keep(p *proxy.Proxy, err error) (*proxy.Proxy, error) {
	if err == nil {
		t.proxies = append(t.proxies, p)
		t.atEnd(p.Close)
	}
	return p, err
}

// reroute writes a member a cluster file of its own, in which links to and from
// slowMember lead through proxies. Either end may be the one that dials.
func (t *testbed) reroute(member, members int, delay time.Duration) (string, error) {
	original, err := os.ReadFile(t.layout.ClusterFile())
	if err != nil {
		return "", err
	}
	var swaps []string
	for other := 1; other <= members; other++ {
		open := proxy.SlowTarget
		if member == slowMember {
			open = proxy.SlowCaller
		}
		if (member == slowMember) == (other == slowMember) {
			continue
		}
		address := fmt.Sprint("127.0.0.1:", t.basePort+other-1)
		p, err := t.keep(open(address))
		if err != nil {
			return "", err
		}
		p.SetDelay(delay)
		swaps = append(swaps, address, p.Address())
	}
	path := filepath.Join(t.layout.NodeDir(member), "cluster.yaml")
	return path, os.WriteFile(path, []byte(strings.NewReplacer(swaps...).Replace(string(original))), 0o600)
}

func (t *testbed) startNode(member int, clusterFile string) error {
	program := "pawl"
	if t.profile != "" {
		program = "profiled"
	}
	cmd := t.command(context.Background(), program, "run", "--config", t.layout.NodeFile(member), "--cluster", clusterFile)
	cmd.Env = append(os.Environ(), fmt.Sprint("PROFILE=", t.profile, ".node", member))
	if err := cmd.Start(); err != nil {
		return err
	}
	t.nodes = append(t.nodes, cmd)
	t.atEnd(func() error { return stop(cmd) })
	return nil
}

// stop reports a node that has failed, unless the scenario killed it.
func stop(node *exec.Cmd) error {
	if node.ProcessState != nil {
		return nil
	}
	defer time.AfterFunc(30*time.Second, func() { _ = node.Process.Kill() }).Stop()
	if err := errors.Join(node.Process.Signal(syscall.SIGTERM), node.Wait()); err != nil {
		return fmt.Errorf("a node did not stop cleanly: %w", err)
	}
	return nil
}

func (t *testbed) awaitOrdering(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, time.Minute, errors.New("the cluster did not come up"))
	defer cancel()
	c, err := client.Open(t.layout.ClusterFile(), t.layout.ClientKey())
	if err != nil {
		return err
	}
	defer c.Close()
	unready := func(m client.MemberStatus) bool {
		return m.State != client.StateOrdering || len(m.Linked) < len(t.nodes)-1
	}
	for slices.ContainsFunc(c.Status(ctx).Members, unready) {
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// clients stay connected to the end, so that their sockets' counters can be read.
func (t *testbed) clients(count int, key string) ([]load.Opener, error) {
	clients := make([]*client.Client, count)
	for i := range clients {
		c, err := client.Open(t.layout.ClusterFile(), key)
		if err != nil {
			return nil, err
		}
		t.atEnd(c.Close)
		clients[i] = c
	}
	return load.Through(clients...), nil
}
