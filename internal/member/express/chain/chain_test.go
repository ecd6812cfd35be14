package chain_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var run = chain.Name{Epoch: 1, After: 2}

func batches(kind atomicbcast.Kind, text string) []*atomicbcast.Batch {
	unsigned := func([]byte) []byte { return nil }
	return []*atomicbcast.Batch{require.Value(atomicbcast.NewBatch([32]byte{}, atomicbcast.BatchHeader{Kind: kind}, [][]byte{[]byte(text)}, unsigned))}
}

func judge(authentic bool) func([]*atomicbcast.Batch) []bool {
	return func(b []*atomicbcast.Batch) []bool { return slices.Repeat([]bool{authentic}, len(b)) }
}

func TestWhatABlockMayHold(t *testing.T) {
	for _, c := range []struct {
		batches   []*atomicbcast.Batch
		authentic bool
		refusal   string
	}{
		{batches(atomicbcast.Plain, "message"), true, ""},
		{batches(atomicbcast.Change, "barrier"), true, ""},
		{batches(atomicbcast.Change, "rejoin"), true, "a change"},
		{batches(atomicbcast.Plain, "message"), false, "forged"},
		{nil, true, "no batch"},
	} {
		made := chain.NewBlock(run, chain.Point{Number: 4, Hash: chain.Hash{4}}, &chain.Proof{}, c.batches)
		parsed, err := chain.ParseBlock(made.Number, made.Header(), made.Payload.Bytes(), judge(c.authentic))
		switch {
		case c.refusal == "" && (err != nil || parsed.Point != made.Point || parsed.Milestone == nil):
			t.Errorf("a sound block comes back as %+v: %v", parsed, err)
		case c.refusal != "" && (err == nil || !strings.Contains(err.Error(), c.refusal)):
			t.Errorf("got %v, and want a refusal for %s", err, c.refusal)
		}
	}
}

func TestHashCoversEveryPartOfABlock(t *testing.T) {
	one, seen := batches(atomicbcast.Plain, "one"), map[chain.Hash]bool{}
	for i, b := range []*chain.Block{
		chain.NewBlock(run, chain.Point{}, nil, one),
		chain.NewBlock(chain.Name{Epoch: 2, After: 2}, chain.Point{}, nil, one),
		chain.NewBlock(chain.Name{Epoch: 1, After: 3}, chain.Point{}, nil, one),
		chain.NewBlock(run, chain.Point{Number: 1}, nil, one),
		chain.NewBlock(run, chain.Point{Hash: chain.Hash{1}}, nil, one),
		chain.NewBlock(run, chain.Point{}, &chain.Proof{}, one),
		chain.NewBlock(run, chain.Point{}, nil, batches(atomicbcast.Plain, "two")),
	} {
		if seen[b.Hash] {
			t.Errorf("block %d has an earlier one's hash", i)
		}
		seen[b.Hash] = true
	}
}

func TestClosingOfTheLargestClusterFitsAFrame(t *testing.T) {
	closing := chain.Remark{Kind: chain.Closing, Run: run, Proof: chain.Proof{Point: chain.Point{Number: 1 << 62}, Haves: make([]chain.Signature, limit.Members)}}
	got, ok := chain.RemarkIn(atomicbcast.ParsePayload(atomicbcast.NewPayload(nil, closing.Motions(), nil).Bytes()))
	if !ok || !reflect.DeepEqual(got, closing) {
		t.Errorf("it comes back as %+v", got)
	}
}

func FuzzParse(f *testing.F) {
	b := chain.NewBlock(run, chain.Point{}, &chain.Proof{}, batches(atomicbcast.Plain, "one"))
	f.Add(b.Header(), b.Payload.Bytes())
	f.Add(chain.Ack{Run: run, First: 1, Haves: make([]chain.Signature, 2)}.Bytes(), chain.Remark{Kind: chain.Ready, Nonce: 1}.Bytes())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if a, err := chain.ParseAck(first); err == nil && !slices.Equal(a.Bytes(), first) {
			t.Error("an ack has two encodings")
		}
		if m, ok := chain.ParseRemark(second); ok && !slices.Equal(m.Bytes(), second) {
			t.Error("a remark has two encodings")
		}
		if b, err := chain.ParseBlock(1, first, second, judge(true)); err == nil && !slices.Equal(b.Header(), first) {
			t.Error("a block's header has two encodings")
		}
	})
}
