package ledger

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var sample = Checkpoint{Size: 42, Root: Hash{1}}

// signed returns a committee with sparse numbers, and its signatures over sample.
func signed() (Committee, map[int][]byte) {
	c, signatures := Committee{Cluster: [32]byte{9}, Keys: map[int]ed25519.PublicKey{}}, map[int][]byte{}
	for _, member := range []int{1, 4, 10, 11, 12} {
		key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(member)}, ed25519.SeedSize))
		c.Keys[member], signatures[member] = ed25519.PublicKey(key[ed25519.SeedSize:]), sample.Sign(c.Cluster, key)
	}
	return c, signatures
}

func TestANoteNeedsDistinctValidSigners(t *testing.T) {
	c, s := signed()
	if !c.Check(4, sample, s[4]) || c.Check(1, sample, s[4]) || c.Check(2, sample, s[4]) || c.Check(4, Checkpoint{Size: 43}, s[4]) {
		t.Fatal("Check misjudges a signature")
	}
	if _, err := c.Assemble(sample, map[int][]byte{1: s[1], 4: s[4]}); !errors.Is(err, ErrTooFewSigners) {
		t.Fatalf("assembling f signatures gives %v", err)
	}
	good, err := c.Assemble(sample, map[int][]byte{1: s[1], 10: s[10], 11: s[11]})
	require.NoError(t, err)
	witnessed := append(slices.Clone(good.Note), "— witness.example AAAAAAAA\n"...)
	if opened, err := c.Open(witnessed); err != nil || opened.Checkpoint != sample || !slices.Equal(opened.Signers, []int{1, 10, 11}) {
		t.Fatalf("got %v and %v", opened, err)
	}

	borrowed, err := c.Assemble(sample, map[int][]byte{1: s[1], 10: s[10], 11: s[10]})
	require.NoError(t, err)
	lines := bytes.SplitAfter(good.Note, []byte("\n"))
	for want, note := range map[error][]byte{
		ErrSignature:      borrowed.Note,
		ErrTooFewSigners:  slices.Concat(lines[:6]...),
		ErrRepeatedSigner: append(slices.Concat(lines[:6]...), lines[5]...),
		ErrOtherCluster:   bytes.Replace(good.Note, []byte("/09"), []byte("/08"), 1),
		ErrMalformed:      bytes.Replace(good.Note, []byte("\n42\n"), []byte("\n042\n"), 1),
	} {
		if _, err := c.Open(note); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func FuzzOpen(f *testing.F) {
	c, signatures := signed()
	good, _ := c.Assemble(sample, signatures)
	f.Add(good.Note)
	f.Fuzz(func(t *testing.T, note []byte) {
		if opened, err := c.Open(note); err == nil && (opened.Checkpoint != sample || len(opened.Signers) < 3) {
			t.Fatalf("accepted %v", opened)
		}
	})
}
