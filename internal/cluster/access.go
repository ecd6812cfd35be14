package cluster

import (
	"bytes"
	"crypto/ed25519"
	"slices"
)

// Access says which client keys may do a thing. The zero value allows none.
type Access struct {
	all  bool
	keys []ed25519.PublicKey
}

// Everyone allows any key.
func Everyone() Access { return Access{all: true} }

// Only allows the given keys.
func Only(keys ...ed25519.PublicKey) Access { return Access{keys: sortedKeys(keys)} }

// Allows reports whether the key has access. It takes an atomicbcast.ClientKey
// as it is.
func (a Access) Allows(key [ed25519.PublicKeySize]byte) bool {
	if a.all {
		return true
	}
	_, found := slices.BinarySearchFunc(a.keys, ed25519.PublicKey(key[:]), compareKeys)
	return found
}

// All reports whether any key has access.
func (a Access) All() bool { return a.all }

// Keys returns the listed keys, sorted by their bytes.
func (a Access) Keys() []ed25519.PublicKey { return slices.Clone(a.keys) }

func compareKeys(a, b ed25519.PublicKey) int { return bytes.Compare(a, b) }

func sortedKeys(keys []ed25519.PublicKey) []ed25519.PublicKey {
	sorted := slices.SortedFunc(slices.Values(keys), compareKeys)
	return slices.CompactFunc(sorted, func(a, b ed25519.PublicKey) bool { return a.Equal(b) })
}
