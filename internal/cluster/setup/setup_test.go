package setup

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

func handlesIn(t *testing.T, address string) (n int) {
	conn := require.Value(net.Dial("unix", strings.TrimPrefix(address, "unix:")))
	defer conn.Close()
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTNVIndex, tpm2.TPMHTPersistent} {
		list := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: 64}
		n += len(require.Value(require.Value(list.Execute(transport.FromReadWriter(conn))).CapabilityData.Data.Handles()).Handle)
	}
	return n
}

func TestEveryNodeFindsItsOwnKeyAndWormhole(t *testing.T) {
	layout := require.Value(Init(t.Context(), Options{
		Dir:  filepath.Join(t.TempDir(), `a "new" #folder`, "c"),
		TPMs: []string{swtpmtest.Start(t).Address(), "soft", "soft"}, BasePort: 9000, Retain: 5, Timeout: time.Second,
	}))
	c := require.Value(cluster.Load(layout.ClusterFile()))
	for _, m := range c.Members {
		n := require.Value(nodeconfig.Load(layout.NodeFile(m.Number), nil))
		if n.Member != m.Number || n.ClusterFile != layout.ClusterFile() || n.DataDir != filepath.Join(layout.NodeDir(m.Number), "data") || n.Retain != 5 || n.Timeout != time.Second {
			t.Errorf("settings %+v", n)
		}
		w := require.Value(wormholes.Open(t.Context(), n.Wormhole))
		if !w.Identity().Equal(m.Wormhole.Identity) || !cluster.PublicKey(require.Value(cluster.LoadKey(n.KeyFile))).Equal(m.Key) {
			t.Errorf("member %d has another's wormhole or key", m.Number)
		}
		w.Close()
	}
	client := cluster.PublicKey(require.Value(cluster.LoadKey(layout.ClientKey())))
	for _, access := range []cluster.Access{c.Writers, c.Readers} {
		if keys := access.Keys(); access.All() || len(keys) != 1 || !keys[0].Equal(client) {
			t.Errorf("access %+v, want only the new key", access)
		}
	}
	if admin := cluster.PublicKey(require.Value(cluster.LoadKey(layout.AdminKey()))); !c.Admins.Keys[0].Equal(admin) {
		t.Error("the admin key is not listed")
	}
}

func TestFailureLeavesNothingBehind(t *testing.T) {
	parent, tpm := t.TempDir(), swtpmtest.Start(t).Address()
	o := Options{Dir: filepath.Join(parent, "a", "b"), TPMs: []string{tpm, "unix:" + filepath.Join(parent, "absent")}}
	if _, err := Init(t.Context(), o); err == nil || !strings.HasPrefix(err.Error(), "member 2: ") {
		t.Fatalf("a missing TPM: %v", err)
	}
	if left := require.Value(os.ReadDir(parent)); len(left) != 0 {
		t.Errorf("left on disk: %v", left)
	}
	if left := handlesIn(t, tpm); left != 0 {
		t.Errorf("%d keys and indexes are left in the TPM", left)
	}
	o.TPMs = o.TPMs[:1]
	require.Value(Init(t.Context(), o))
	if handlesIn(t, tpm) == 0 {
		t.Error("a wormhole takes no handle, so the count above proves nothing")
	}
}

func TestOneOfManyInitsGetsAFolder(t *testing.T) {
	o := Options{Dir: t.TempDir()}
	errs := make([]error, 4)
	var inits sync.WaitGroup
	for i := range errs {
		inits.Go(func() { _, errs[i] = Init(t.Context(), o) })
	}
	inits.Wait()
	won := 0
	for _, err := range errs {
		if err == nil {
			won++
		} else if !errors.Is(err, fs.ErrExist) && !strings.Contains(err.Error(), "is not empty") {
			t.Error(err)
		}
	}
	if entries := require.Value(os.ReadDir(o.Dir)); won != 1 || len(entries) != 6 {
		t.Errorf("%d succeeded, leaving %v", won, entries)
	}
}
