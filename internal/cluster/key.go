package cluster

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/pawl-bft/pawl/internal/cluster/config"
)

const (
	keyPrefix  = "pawl-secret-key-"
	keyVersion = "v1"
)

// NewKey makes a node, client or admin key.
func NewKey() ed25519.PrivateKey {
	var seed [ed25519.SeedSize]byte
	rand.Read(seed[:])
	return ed25519.NewKeyFromSeed(seed[:])
}

// PublicKey returns the public half of a key.
func PublicKey(key ed25519.PrivateKey) ed25519.PublicKey {
	return ed25519.PublicKey(key[ed25519.SeedSize:])
}

// OperatorKey derives the key with which a node's operator connects to it. Only
// a holder of the node key can, and libp2p lets no key dial itself.
func OperatorKey(node ed25519.PrivateKey) ed25519.PrivateKey {
	seed := sha256.Sum256(append([]byte("pawl operator key v1\x00"), node.Seed()...))
	return ed25519.NewKeyFromSeed(seed[:])
}

// SaveKey writes a key file that only its owner can read. It never replaces one.
func SaveKey(path string, key ed25519.PrivateKey) error {
	text := fmt.Sprintf("# Keep this file secret. The key's public id is\n# %s\n%s%s:%s\n",
		PeerID(PublicKey(key)), keyPrefix, keyVersion, base64.StdEncoding.EncodeToString(key))
	return config.CreateFile(path, []byte(text), 0o600)
}

// LoadKey reads a key file. Its errors never quote the file's content.
func LoadKey(path string) (ed25519.PrivateKey, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, fmt.Errorf("read the key: %w", err)
	}
	key, err := parseKey(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

func parseKey(text string) (ed25519.PrivateKey, error) {
	var lines []string
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	rest, ok := strings.CutPrefix(strings.Join(lines, ""), keyPrefix)
	if !ok {
		return nil, errors.New("not a key file; name one that \"pawl init\" or \"pawl key new\" wrote")
	}
	encoded, ok := strings.CutPrefix(rest, keyVersion+":")
	if !ok {
		return nil, errors.New("the key's version is unknown to this release; use the release that wrote it")
	}
	// The public half follows the seed, and serves as its checksum.
	key, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil || len(key) != ed25519.PrivateKeySize || !ed25519.NewKeyFromSeed(key[:ed25519.SeedSize]).Equal(ed25519.PrivateKey(key)) {
		return nil, errors.New("the key is damaged; restore the file from a copy")
	}
	return key, nil
}
