package serve

import (
	"crypto/ed25519"
	"sync"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
)

func TestEachBatchOfAGroupGetsItsOwnVerdict(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	var checks signatureChecks
	var wg sync.WaitGroup
	start := make(chan struct{})
	for i := range uint64(200) {
		// Every third is signed for another cluster.
		var cluster [32]byte
		if i%3 == 0 {
			cluster[0] = 1
		}
		header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: atomicbcast.ClientKey(key[ed25519.SeedSize:]), Nonce: i}}
		b, err := atomicbcast.NewBatch(cluster, header, [][]byte{nil}, func(s []byte) []byte { return ed25519.Sign(key, s) })
		if err != nil {
			t.Fatal(err)
		}
		wg.Go(func() {
			if <-start; checks.check(b) != (i%3 != 0) {
				t.Errorf("batch %d got the wrong verdict", i)
			}
		})
	}
	close(start)
	wg.Wait()
}
