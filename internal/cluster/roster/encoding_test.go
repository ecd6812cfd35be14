package roster_test

import (
	"bytes"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/wormhole"
)

// The samples set every field.
var (
	sampleMark    = wormhole.Mark{ID: 300, Journal: wormhole.Digest{0x0a}}
	sampleRestart = roster.Restart{
		Epoch: 2, Instance: 1000, Checkpoint: ledger.Checkpoint{Size: 5, Root: [32]byte{0x0b}},
		Streams: []roster.NewStream{{Member: 1, Origin: sampleMark}},
	}
)

func sampleChange() *roster.Change {
	return approved(roster.Change{
		Version: 1, Op: roster.Waive, Member: host(4, 4), Stream: 6, Origin: sampleMark, Epoch: 2, Absent: []int{3},
		Writers: &roster.Access{All: true}, Readers: &first(1).Writers, Admins: &first(1).Admins,
	}, 101)
}

func sampleHandover() roster.Handover {
	r := first(2)
	r.Version, r.From, r.Readers, r.Restarts = 1, 8, &roster.Access{All: true}, []roster.Restart{sampleRestart}
	return roster.Handover{Roster: r, Signatures: signed(r.Statement(), 1, 2)}
}

func sampleSignedRestart() roster.SignedRestart {
	return roster.SignedRestart{Restart: sampleRestart, Signatures: signed(sampleRestart.Statement(first(1).Cluster), 1, 2), Waiver: sampleChange()}
}

// These bytes are signed and stored for good, so they change only with a version.
func TestVectors(t *testing.T) {
	cluster := first(1).Cluster
	got := fmt.Sprintf("change %x\nchange-statement %x\nhandover %x\nhandover-statement %x\nrestart %x\nrestart-statement %x\nsnapshot-statement %x\n",
		sampleChange().Bytes(), sampleChange().Statement(cluster), sampleHandover().Bytes(), sampleHandover().Roster.Statement(),
		sampleSignedRestart().Bytes(), sampleRestart.Statement(cluster), roster.SnapshotStatement(cluster, [32]byte{0x0c}))
	want, err := os.ReadFile("testdata/vectors.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(got) {
		if !strings.Contains(string(want), line) {
			t.Errorf("testdata/vectors.txt lacks:\n%s", line)
		}
	}
}

type encoded interface{ Bytes() []byte }

// fuzzFormat requires the sample to survive a round trip, and all that parses to
// be the only encoding of its value.
func fuzzFormat[T encoded](f *testing.F, sample T, parse func([]byte) (T, error), use func(T)) {
	b := sample.Bytes()
	if got, err := parse(b); err != nil || !reflect.DeepEqual(got, sample) {
		f.Fatalf("got %+v, %v; want %+v", got, err, sample)
	}
	for n := range b {
		if _, err := parse(b[:n]); err == nil {
			f.Fatalf("the first %d of %d bytes parse", n, len(b))
		}
	}
	f.Add(b)
	f.Add(append(bytes.Clone(b), 0))
	f.Add(append([]byte{2}, b[1:]...))
	f.Fuzz(func(t *testing.T, b []byte) {
		if v, err := parse(b); err == nil {
			if !bytes.Equal(v.Bytes(), b) {
				t.Fatalf("%x parses, and is written as %x", b, v.Bytes())
			}
			use(v)
		}
	})
}

func FuzzChange(f *testing.F) {
	r := first(3)
	f.Add((&roster.Change{Op: roster.Add, Member: host(4, 4)}).Bytes())
	f.Add((&roster.Change{Op: roster.SetKeys, Admins: &r.Admins}).Bytes())
	fuzzFormat(f, sampleChange(), roster.ParseChange, func(c *roster.Change) {
		// A roster that members could make and not read back would stop them for good.
		if next, err := r.Apply(c); err == nil {
			if _, err := roster.ParseHandover(roster.Handover{Roster: next}.Bytes()); err != nil {
				panic(err)
			}
		}
	})
}

func FuzzHandover(f *testing.F) {
	chain := roster.NewChain(first(2))
	fuzzFormat(f, sampleHandover(), roster.ParseHandover, func(h roster.Handover) { _, _ = chain.Extend(h, nil) })
}

func FuzzSignedRestart(f *testing.F) {
	r := first(3)
	fuzzFormat(f, sampleSignedRestart(), roster.ParseSignedRestart, func(s roster.SignedRestart) { r.Binds(s, nil) })
}
