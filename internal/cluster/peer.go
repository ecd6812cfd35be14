package cluster

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
)

// peerPrefix precedes the key in the peer id of any Ed25519 key: an identity
// multihash of 36 bytes, then the protobuf fields for the key's type and length.
const peerPrefix = "\x00\x24\x08\x01\x12\x20"

// PeerID returns the libp2p peer id of a key. Its String is how Pawl writes keys
// everywhere.
func PeerID(key ed25519.PublicKey) peer.ID { return peer.ID(peerPrefix + string(key)) }

// PeerKey is the inverse of PeerID. It reports false for other kinds of key.
func PeerKey(id peer.ID) (ed25519.PublicKey, bool) {
	key, ok := strings.CutPrefix(string(id), peerPrefix)
	if !ok || len(key) != ed25519.PublicKeySize {
		return nil, false
	}
	return ed25519.PublicKey(key), true
}

// ParsePublicKey reads a key that is written as a peer id.
func ParsePublicKey(text string) (ed25519.PublicKey, error) {
	text = strings.TrimSpace(text)
	if strings.Contains(text, keyPrefix) {
		return nil, errors.New("this is a secret key; use the id that \"pawl key show\" prints for it")
	}
	// Base58 takes quadratic time, so a long value is not worth decoding.
	if len(text) <= 128 {
		if id, err := peer.Decode(text); err == nil {
			if key, ok := PeerKey(id); ok {
				return key, nil
			}
		}
	}
	return nil, fmt.Errorf("%.80q is not a key's id; use what \"pawl key show\" prints, which begins with 12D3KooW", text)
}
