package client_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

func TestStatusDescribesEveryMember(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	send(t, c, numbered(7, 1), nil)
	cl.Members[2].Stop()
	cl.Members[1].Lie(func(r *servetest.Response) {
		if s := r.GetStatus(); s != nil {
			s.Reason = "\x1b[2J"
		}
	})
	status := c.Status(t.Context())
	up, liar, down := status.Members[0], status.Members[1], status.Members[2]
	if !up.Reachable || up.Size != 7 || up.CosignedSize != 7 || liar.Reason != `\x1b[2J` ||
		down.Reachable || down.Error == "" || !status.CanOrder() || status.Spare() != 0 {
		t.Errorf("got %+v", status)
	}
}

func TestOnlyAnOperatorMayAgree(t *testing.T) {
	cl := start(t)
	decision, err := openAs(t, cl, cl.NodeKey(2)).Agree(t.Context(), "mr", "name", []byte("value"))
	if string(decision) != "value" || err != nil {
		t.Errorf("got %q and %v", decision, err)
	}
	_, err = open(t, cl).Agree(t.Context(), "mr", "name", nil)
	wantError(t, err, client.ErrNotAllowed)
}

func approved(t *testing.T, cl *servetest.Cluster, change roster.Change) []byte {
	t.Helper()
	admin, err := cluster.LoadKey(cl.AdminKey())
	require.NoError(t, err)
	change.Version = cl.Log.Roster().Version
	change.Approve(cl.File.ID, admin)
	return change.Bytes()
}

// newcomer starts a server that is to take a seat.
func newcomer(t *testing.T, cl *servetest.Cluster, number int) roster.Member {
	t.Helper()
	identity, err := wormholes.Provision(t.Context(), wormholes.Settings{Dir: t.TempDir()}, wormholes.JournalOn)
	require.NoError(t, err)
	key, address := cluster.NewKey(), ma.StringCast(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", setuptest.BasePort(t)))
	seat, err := cluster.NewMember(number, cluster.PublicKey(key), []ma.Multiaddr{address}, identity)
	require.NoError(t, err)
	cl.Join(seat, key)
	return roster.Member{
		Number: number, Key: roster.Key(seat.Key), Addresses: []string{config.FormatAddress(address)},
		WormholeKind: string(identity.Kind), WormholeIdentity: identity.Bytes,
	}
}

func TestAClientWithTheFirstFileFollowsChanges(t *testing.T) {
	cl := start(t)
	ctx, admin, running := t.Context(), openAs(t, cl, cl.AdminKey()), open(t, cl)
	require.NoError(t, running.KV().Put(ctx, "k", []byte("v")))
	early, err := running.Receipt(ctx, 0)
	require.NoError(t, err)

	for _, number := range []int{1, 2} {
		require.NoError(t, admin.ApplyChange(ctx, approved(t, cl, roster.Change{Op: roster.Replace, Member: newcomer(t, cl, number)})))
		cl.Members[number-1].Stop()
	}
	verifier, err := client.NewVerifier(cl.ClusterFile())
	require.NoError(t, err)
	for _, c := range []*client.Client{running, open(t, cl)} {
		if value, err := c.KV().Get(ctx, "k"); string(value) != "v" || err != nil {
			t.Fatalf("got %q and %v", value, err)
		}
		if status := c.Status(ctx); status.RosterVersion != 2 || status.Spare() != 1 {
			t.Errorf("got %+v", status)
		}
		if kind := readAll(t, c, client.ReadOptions{})[1].Kind; kind != client.Change {
			t.Errorf("a change is logged as a %s", kind)
		}
	}
	late, err := running.Receipt(ctx, 3)
	require.NoError(t, err)
	for _, receipt := range [][]byte{early, late} {
		for _, v := range []*client.Verifier{verifier, running.Verifier()} {
			_, checkpoint, err := v.Receipt(receipt)
			require.NoError(t, err)
			_, err = verifier.Checkpoint(checkpoint.Text)
			require.NoError(t, err)
		}
	}
	_, skipped, _ := bytes.Cut(late, []byte("\n"))
	_, _, err = verifier.Receipt(skipped)
	wantError(t, err, client.ErrBadHandover)
	_, bare, _ := bytes.Cut(skipped, []byte("\n"))
	_, _, err = verifier.Receipt(bare)
	wantError(t, err, client.ErrTooFewSigners)
}

func TestAKeyListedByAChangeMayWrite(t *testing.T) {
	cl := start(t)
	ctx, admin, keyFile := t.Context(), openAs(t, cl, cl.AdminKey()), newKeyFile(t)
	key, err := cluster.LoadKey(keyFile)
	require.NoError(t, err)
	writers := roster.NewAccess(false, []roster.Key{roster.Key(cluster.PublicKey(key))})
	change := approved(t, cl, roster.Change{Op: roster.SetKeys, Writers: &writers})
	wantError(t, open(t, cl).ApplyChange(ctx, change), client.ErrNotAllowed)
	require.NoError(t, admin.ApplyChange(ctx, change))
	wantError(t, admin.ApplyChange(ctx, change), client.ErrChangeRefused)

	_, err = openAs(t, cl, keyFile).Submit(ctx, nil)
	require.NoError(t, err)
	_, err = open(t, cl).Submit(ctx, nil)
	wantError(t, err, client.ErrNotAllowed)
	if handovers, err := admin.Handovers(ctx); len(handovers) != 1 || err != nil {
		t.Errorf("got %d handovers and %v", len(handovers), err)
	}
}

func TestAWaiverReachesItsMember(t *testing.T) {
	cl := start(t)
	admin := openAs(t, cl, cl.AdminKey())
	waiver := approved(t, cl, roster.Change{Op: roster.Waive, Absent: []int{3}})
	require.NoError(t, admin.Waive(t.Context(), 1, waiver))
	if m := admin.Status(t.Context()).Members; !bytes.Equal(m[0].Waiver, waiver) || !m[0].Halted || m[1].Waiver != nil || m[1].Halted {
		t.Errorf("got %+v", m)
	}
	err := admin.Waive(t.Context(), 1, approved(t, cl, roster.Change{Op: roster.Waive, Absent: []int{2, 3}}))
	if err == nil || !strings.Contains(err.Error(), "a waiver for 2 members") {
		t.Errorf("got %v", err)
	}
}
