package cluster

import (
	"crypto/ed25519"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func savedKey(tb testing.TB) (path, text string) {
	path = filepath.Join(tb.TempDir(), "a.key")
	if err := SaveKey(path, NewKey()); err != nil {
		tb.Fatal(err)
	}
	return path, string(require.Value(os.ReadFile(path)))
}

func TestKeyFile(t *testing.T) {
	path, text := savedKey(t)
	key := require.Value(LoadKey(path))
	if mode := require.Value(os.Stat(path)).Mode(); mode != 0o600 {
		t.Errorf("mode %v", mode)
	}
	if err := SaveKey(path, NewKey()); !errors.Is(err, fs.ErrExist) || !require.Value(LoadKey(path)).Equal(key) {
		t.Errorf("saving over a key: %v", err)
	}
	if err := os.WriteFile(path, []byte("\ufeff"+strings.ReplaceAll(text, "\n", " \r\n")), 0o600); err != nil || !require.Value(LoadKey(path)).Equal(key) {
		t.Errorf("a re-saved key differs: %v", err)
	}
	secret := strings.Index(text, ":") + 1
	flipped := text[:secret] + map[bool]string{true: "B", false: "A"}[text[secret] == 'A'] + text[secret+1:]
	for damaged, want := range map[string]string{
		flipped:                                  "the key is damaged",
		text[:len(text)-9]:                       "the key is damaged",
		strings.Replace(text, "-v1:", "-v2:", 1): "the key's version is unknown",
		"version: 1\n":                           "not a key file",
	} {
		if _, err := parseKey(damaged); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPeerIDsAreThoseOfLibp2p(t *testing.T) {
	key := NewKey()
	want := require.Value(peer.IDFromPrivateKey(require.Value(crypto.UnmarshalEd25519PrivateKey(key))))
	if got := PeerID(PublicKey(key)); got != want || !require.Value(ParsePublicKey(got.String())).Equal(PublicKey(key)) {
		t.Errorf("got %s, want %s", got, want)
	}
	other, _, _ := crypto.GenerateSecp256k1Key(nil)
	if _, err := ParsePublicKey(require.Value(peer.IDFromPrivateKey(other)).String()); err == nil {
		t.Error("accepted another kind of key")
	}
	if OperatorKey(key).Equal(key) || OperatorKey(key).Equal(OperatorKey(NewKey())) {
		t.Error("an operator's key is not its own")
	}
}

func FuzzParseKey(f *testing.F) {
	_, text := savedKey(f)
	f.Add(text)
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := parseKey(text); err == nil && !ed25519.Verify(PublicKey(key), nil, ed25519.Sign(key, nil)) {
			t.Error("accepted a key that cannot sign")
		}
	})
}
