package ledger

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// The reasons why a checkpoint is refused.
var (
	ErrMalformed      = errors.New("malformed")
	ErrOtherCluster   = errors.New("the checkpoint belongs to another cluster")
	ErrSignature      = errors.New("a signature does not match the checkpoint")
	ErrRepeatedSigner = errors.New("a signer is counted twice")
	ErrTooFewSigners  = errors.New("too few members signed the checkpoint")
)

// Checkpoint commits to the first Size entries of the log.
type Checkpoint struct {
	Size uint64
	Root Hash
}

// Cosigned is a checkpoint that enough members have signed. The zero value
// stands for a log that has none yet.
type Cosigned struct {
	Checkpoint
	// Note is the signed note, in the C2SP tlog-checkpoint format.
	Note []byte
	// Signers lists the members whose signatures it bears.
	Signers []int
}

// Origin is the first line of a cluster's checkpoints.
func Origin(cluster [32]byte) string { return "pawl/v1/" + hex.EncodeToString(cluster[:]) }

// Text returns what a member signs.
func (c Checkpoint) Text(cluster [32]byte) []byte {
	return fmt.Appendf(nil, "%s\n%d\n%s\n", Origin(cluster), c.Size, base64.StdEncoding.EncodeToString(c.Root[:]))
}

// Sign returns a member's raw signature over the checkpoint.
func (c Checkpoint) Sign(cluster [32]byte, key ed25519.PrivateKey) []byte {
	return ed25519.Sign(key, c.Text(cluster))
}

// Peek returns what a note claims, without checking a signature.
func Peek(cluster [32]byte, note []byte) (Checkpoint, error) {
	text, _, found := bytes.Cut(note, []byte("\n\n"))
	lines := strings.SplitN(string(text), "\n", 4)
	if !found || len(lines) != 3 {
		return Checkpoint{}, fmt.Errorf("%w: a checkpoint needs an origin, a size, a root, an empty line and signatures", ErrMalformed)
	}
	if origin := Origin(cluster); lines[0] != origin {
		return Checkpoint{}, fmt.Errorf("%w: it names %.80q, and the cluster file gives %q", ErrOtherCluster, lines[0], origin)
	}
	size, err := strconv.ParseUint(lines[1], 10, 64)
	if err != nil || size > MaxSize || strconv.FormatUint(size, 10) != lines[1] {
		return Checkpoint{}, fmt.Errorf("%w: %.30q is not the size of a log", ErrMalformed, lines[1])
	}
	root, err := ParseHash(lines[2])
	if err != nil {
		return Checkpoint{}, fmt.Errorf("%w: the checkpoint's root: %w", ErrMalformed, err)
	}
	return Checkpoint{Size: size, Root: root}, nil
}

// ParseHash reads a hash in canonical base64.
func ParseHash(s string) (Hash, error) {
	b, err := base64.StdEncoding.DecodeString(s)
	if err != nil || len(b) != len(Hash{}) || base64.StdEncoding.EncodeToString(b) != s {
		return Hash{}, fmt.Errorf("%.50q is not a SHA-256 hash in base64", s)
	}
	return Hash(b), nil
}
