package node_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
	"github.com/pawl-bft/pawl/node"
)

// order sends a change as the admin, approved with the given key files.
func (c *testCluster) order(change roster.Change, keyFiles ...string) error {
	c.t.Helper()
	file, err := cluster.Load(c.ClusterFile())
	if err != nil {
		c.t.Fatal(err)
	}
	for _, path := range keyFiles {
		key, err := cluster.LoadKey(path)
		if err != nil {
			c.t.Fatal(err)
		}
		change.Approve(file.ID, key)
	}
	return c.open(c.AdminKey()).ApplyChange(c.t.Context(), change.Bytes())
}

// The command line checks all of this too, but the members must not rely on it.
func TestMembersJudgeChanges(t *testing.T) {
	c := startCluster(t, setup.Options{Nodes: 3})
	open := roster.Change{Op: roster.SetKeys, Readers: &roster.Access{All: true}}
	refused := func(err error, reason string) {
		t.Helper()
		if !errors.Is(err, client.ErrChangeRefused) || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want a refusal that says %q", err, reason)
		}
	}
	refused(c.order(open), "0 of the 1 admins")
	refused(c.order(open, c.ClientKey(), c.NodeKey(1)), "0 of the 1 admins")
	refused(c.open(c.AdminKey()).ApplyChange(t.Context(), []byte("nonsense")), "not a membership change")
	refused(c.order(roster.Change{Op: roster.Add, Member: roster.Member{Number: 4, Addresses: []string{"127.0.0.1:1"}}}, c.AdminKey()), "cannot be read")
	refused(c.order(roster.Change{Op: roster.Rejoin, Member: roster.Member{Number: 2}, Stream: 3}, c.AdminKey()), "current stream")
	if err := c.client.ApplyChange(t.Context(), open.Bytes()); !errors.Is(err, client.ErrNotAllowed) {
		t.Errorf("a writer's change: got %v, want ErrNotAllowed", err)
	}
	if err := c.order(open, c.AdminKey()); err != nil {
		t.Fatal(err)
	}
	refused(c.order(open, c.AdminKey()), "made for roster version 0")

	// The roster must come back from the data folders, as the file knows nothing of it.
	c.Stop(1, 2, 3)
	c.Start(1, 2, 3)
	c.expectLog(3, 0, c.submit(nil, "after"))
	if version := c.open(c.ClientKey()).Status(t.Context()).RosterVersion; version != 1 {
		t.Errorf("roster version %d, want 1", version)
	}
}

func TestNewcomerThatStartsBeforeItIsAdded(t *testing.T) {
	c := startCluster(t, setup.Options{Nodes: 1})
	log := c.submit(nil, "before")
	dir, address := t.TempDir(), fmt.Sprint("127.0.0.1:", setuptest.BasePort(t))
	file, err := enrol.Create(t.Context(), enrol.Host{Dir: dir, Member: 2, Addresses: []string{address}, Wormhole: wormholes.Settings{Address: "soft"}})
	if err != nil {
		t.Fatal(err)
	}
	members, err := enrol.Organiser{}.Admit(nil, []enrol.File{file})
	if err := errors.Join(err, os.Link(c.ClusterFile(), filepath.Join(dir, enrol.ClusterFile))); err != nil {
		t.Fatal(err)
	}
	options := c.Options(2)
	options.ConfigFile, options.Settings = filepath.Join(dir, enrol.NodeFile), map[string]string{"listen": address, "monitor": "off"}
	newcomer, err := node.Start(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	c.Nodes[2] = newcomer
	if err := c.order(roster.Change{Op: roster.Add, Member: members[0].Seat()}, c.AdminKey()); err != nil {
		t.Fatal(err)
	}
	c.expectLog(2, 0, c.submit(log, "needs both"))
}
