package cluster

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"slices"
	"testing"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// The bytes are those of step 7 under "Cluster id" in docs/client-protocol.md.
func TestTheIDCoversWhatAClusterWasRestoredFrom(t *testing.T) {
	addresses := []ma.Multiaddr{require.Value(config.ParseAddress("192.0.2.1:7400"))}
	member := require.Value(NewMember(1, PublicKey(NewKey()), addresses, wormholeid.Identity{Kind: wormholeid.Soft, Bytes: []byte{1}}))
	description := Cluster{Members: []Member{member}, Writers: Everyone(), Readers: Everyone()}
	plain := require.Value(New(description))
	from := &restored.From{
		Cluster: [32]byte{1}, Checkpoint: ledger.Checkpoint{Size: 1 << 40, Root: [32]byte{2}}, Base: [32]byte{3},
		Pruned: ledger.Frontier{Size: 4, Hashes: []ledger.Hash{{5}}}, Features: feature.History{}.With(6, feature.Set{"x"}),
	}
	description.Restored = from
	c := require.Value(Parse("cluster.yaml", string(require.Value(New(description)).Encode())))
	if !reflect.DeepEqual(c.Restored, from) {
		t.Errorf("the file gives %+v", c.Restored)
	}

	number := func(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }
	str := func(b []byte) []byte { return append(number(uint64(len(b))), b...) }
	want := slices.Concat(plain.canonical(), number(0), str(from.Cluster[:]), number(from.Size),
		str(from.Root[:]), str(from.Base[:]), str(from.Pruned.Bytes()), str(from.Features.Bytes()))
	if !bytes.Equal(c.canonical(), want) {
		t.Errorf("the id is the hash of %x, want %x", c.canonical(), want)
	}
}
