package twinhash_test

import (
	"crypto/sha256"
	"math/rand/v2"
	"testing"

	"github.com/pawl-bft/pawl/internal/format/twinhash"
)

func compare(t *testing.T, h *twinhash.Hasher, inputs ...[]byte) {
	t.Helper()
	sums := make([][sha256.Size]byte, len(inputs))
	for i, input := range inputs {
		h.Sum(&sums[i], len(append(h.Buffer(), input...)))
	}
	h.Flush()
	for i, input := range inputs {
		if sums[i] != sha256.Sum256(input) {
			t.Fatalf("input %d, of %d bytes, has the wrong hash", i, len(input))
		}
	}
}

func TestEveryLengthMatchesTheStandardLibrary(t *testing.T) {
	var h twinhash.Hasher
	random := make([]byte, 3*twinhash.MaxInput)
	if _, err := rand.NewChaCha8([32]byte{}).Read(random); err != nil {
		t.Fatal(err)
	}
	for first := range twinhash.MaxInput + 1 {
		for second := max(0, first-sha256.BlockSize); second <= first; second++ {
			compare(t, &h, random[second:][:first], random[twinhash.MaxInput+first:][:second])
		}
	}
}

func FuzzHasher(f *testing.F) {
	f.Add([]byte("one"), []byte("two"), make([]byte, 100))
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		cut := func(input []byte) []byte { return input[:min(len(input), twinhash.MaxInput)] }
		compare(t, new(twinhash.Hasher), cut(a), cut(b), cut(c))
	})
}

func BenchmarkLeaf(b *testing.B) {
	input := make([]byte, 307)
	var sum [sha256.Size]byte
	b.Run("twinhash", func(b *testing.B) {
		var h twinhash.Hasher
		for b.Loop() {
			h.Sum(&sum, len(append(h.Buffer(), input...)))
		}
	})
	b.Run("crypto/sha256", func(b *testing.B) {
		for b.Loop() {
			sum = sha256.Sum256(input)
		}
	})
}
