package feature

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

// The features that a cluster starts with must be covered by its id, or two copies of
// its file could make members differ. But clients of the first release refuse a cluster
// file with a key that they do not know, and compute the id from the keys that they do.
// So the features go into the seed, which every release takes as opaque bytes:
//
//	16 random bytes | seedTag | the first 8 bytes of a hash of the features
//
// A cluster that starts without features has 32 random bytes, as in the first release.
const (
	seedTag       = "pawl+ft1"
	tagAt, hashAt = 16, 24
)

// ForNewCluster returns all of Pawl's own features with the given ones of an application,
// or nothing for the one name None.
func ForNewCluster(application []string) (Set, error) {
	if len(application) == 1 && application[0] == None {
		return nil, nil
	}
	program, err := NewProgram(application)
	return program.Supported(), err
}

// NewSeed returns the seed for a new cluster that starts with those features on.
func NewSeed(founding Set) (seed [32]byte) {
	rand.Read(seed[:])
	if len(founding) > 0 {
		copy(seed[tagAt:], seedTag)
		copy(seed[hashAt:], founding.hash())
	}
	return seed
}

// Founding returns the features that the cluster of that seed started with, or an error
// that wraps ErrLacking.
//
// A hash can only be recognised, so the program tries what each earlier build could have
// supported. Since features are only ever added at the end of a list, that is a prefix of
// Pawl's list with a prefix of the application's.
func (p Program) Founding(seed [32]byte) (Set, error) {
	if string(seed[tagAt:hashAt]) != seedTag {
		return nil, nil
	}
	for i := range len(p.builtIn) + 1 {
		for j := range len(p.application) + 1 {
			earlier := Program{builtIn: p.builtIn[:i], application: p.application[:j]}.Supported()
			if string(earlier.hash()) == string(seed[hashAt:]) {
				return earlier, nil
			}
		}
	}
	return nil, fmt.Errorf("%w that the cluster was made with, and has %v: run a release no older than the one that made the cluster, "+
		"with an application whose features begin with those given to --features", ErrLacking, p.Supported())
}

func (s Set) hash() []byte {
	var w codec.Writer
	s.Encode(&w)
	sum := sha256.Sum256(w)
	return sum[:len(sum)-hashAt]
}
