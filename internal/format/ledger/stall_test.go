package ledger_test

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// stalling is a disk that runs a function in the middle of each write.
type stalling struct {
	ledger.Storage
	meanwhile func()
}

func (s *stalling) AppendHash(int, uint64, ledger.Hash) error {
	s.meanwhile()
	return nil
}

func TestTreeAnswersWhileItsStorageStalls(t *testing.T) {
	var disk stalling
	tree, err := ledger.NewTree(&disk, ledger.Frontier{}, ledger.Frontier{})
	if err != nil {
		t.Fatal(err)
	}
	var seen []uint64
	disk.meanwhile = func() { seen = append(seen, tree.Size()) }
	if err := tree.Append(make([]ledger.Hash, 1<<ledger.StoredLevel)); err != nil || len(seen) != 1 || seen[0] != 0 {
		t.Errorf("during the write the size was %v; error %v", seen, err)
	}
}
