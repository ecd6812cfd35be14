package atomicbcast

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/edsig"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/twinhash"
)

// ErrMalformed reports bytes that are not a batch, or not a frame's payload.
var ErrMalformed = errors.New("malformed")

const (
	batchVersion = 1
	batchTag     = "pawl batch v1\x00"
	// version, kind, client, nonce, since, sequence, acknowledged, count
	batchHeaderSize = 1 + 1 + ed25519.PublicKeySize + 8 + 8 + 8 + 8 + 4
	batchPrefixSize = batchHeaderSize + ed25519.SignatureSize
)

// Kind says who a batch is meant for. Its client signs it, so a plain message
// can never be taken for a command.
type Kind uint8

const (
	// Plain messages are only ordered.
	Plain Kind = iota
	// Command marks a batch of exactly one message, for the application.
	Command
	// Change marks a batch of exactly one message, about the cluster itself.
	Change
)

// ClientKey is a client's Ed25519 public key.
type ClientKey [ed25519.PublicKeySize]byte

// Session is one sequence of messages from a client. Many may share a key.
type Session struct {
	Client ClientKey
	// Nonce is random, and tells a client's sessions apart.
	Nonce uint64
	// Since is a size that the log had recently reached when the session began.
	// It lets members forget old sessions and still refuse their replays.
	Since uint64
}

// BatchHeader says where a batch belongs.
type BatchHeader struct {
	Session Session
	Kind    Kind
	// Sequence counts the session's messages before this batch.
	Sequence uint64
	// Acknowledged counts the session's messages whose indexes the client has
	// learnt, so that members can forget them.
	Acknowledged uint64
}

// Batch is a run of messages under one client signature. It is immutable.
type Batch struct {
	BatchHeader

	encoded []byte
	leaves  [][sha256.Size]byte
	sum     [sha256.Size]byte
}

// NewBatch encodes messages as a batch for the given cluster. It calls sign once,
// for the Ed25519 signature of the session's client.
func NewBatch(cluster [32]byte, h BatchHeader, messages [][]byte, sign func(statement []byte) []byte) (*Batch, error) {
	size := batchPrefixSize
	for _, m := range messages {
		size += binary.MaxVarintLen32 + len(m)
	}
	b := append(make([]byte, 0, size), batchVersion, byte(h.Kind))
	b = append(b, h.Session.Client[:]...)
	for _, v := range [...]uint64{h.Session.Nonce, h.Session.Since, h.Sequence, h.Acknowledged} {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	b = binary.BigEndian.AppendUint32(b, uint32(len(messages)))[:batchPrefixSize]
	for _, m := range messages {
		b = append(binary.AppendUvarint(b, uint64(len(m))), m...)
	}
	batch, err := ParseBatch(b)
	if err != nil {
		return nil, err
	}
	copy(batch.Signature(), sign(batch.Statement(cluster)))
	return batch, nil
}

// ParseBatch decodes and hashes a batch, which keeps b. It leaves the signature
// unchecked. Each batch has exactly one encoding.
func ParseBatch(b []byte) (*Batch, error) {
	h, count, err := parseHeader(b)
	if err != nil {
		return nil, err
	}
	batch := &Batch{BatchHeader: h, encoded: b, leaves: make([][sha256.Size]byte, count)}
	var hasher twinhash.Hasher
	err = walk(h, count, b, func(e Entry) bool {
		e.hashLeaf(&hasher, &batch.leaves[e.Sequence-h.Sequence])
		return true
	})
	if err != nil {
		return nil, err
	}
	hasher.Flush()
	// The batch's hash is taken over its leaves, so that one pass over the
	// messages serves the client's signature, the frame's certificate and the
	// log's Merkle tree.
	whole := sha256.New()
	whole.Write(b[:batchHeaderSize])
	const step = 32
	for leaves := range slices.Chunk(batch.leaves, step) {
		var buffer [step * sha256.Size]byte
		for i := range leaves {
			copy(buffer[i*sha256.Size:], leaves[i][:])
		}
		whole.Write(buffer[:len(leaves)*sha256.Size])
	}
	whole.Sum(batch.sum[:0])
	return batch, nil
}

// BatchEntries returns the entries of an encoded batch without hashing them.
// Their data aliases b.
func BatchEntries(b []byte) (iter.Seq[Entry], error) {
	h, count, err := parseHeader(b)
	if err == nil {
		err = walk(h, count, b, func(Entry) bool { return true })
	}
	if err != nil {
		return nil, err
	}
	return entries(h, count, b), nil
}

// Bytes returns the encoded batch.
func (b *Batch) Bytes() []byte { return b.encoded }

// Len returns the number of messages, which is at least one.
func (b *Batch) Len() int { return len(b.leaves) }

// Leaves returns each entry's leaf hash.
func (b *Batch) Leaves() [][sha256.Size]byte { return b.leaves }

// Signature returns the client's signature over Statement.
func (b *Batch) Signature() []byte { return b.encoded[batchHeaderSize:batchPrefixSize] }

// Statement returns what the client signs to submit the batch to a cluster.
func (b *Batch) Statement(cluster [32]byte) []byte {
	s := make([]byte, 0, len(batchTag)+len(cluster)+len(b.sum))
	return append(append(append(s, batchTag...), cluster[:]...), b.sum[:]...)
}

// Authentic reports whether the batch's client signed it for this cluster.
func (b *Batch) Authentic(cluster [32]byte) bool { return Authentic(cluster, []*Batch{b})[0] }

// Authentic is Batch.Authentic for many batches, at about half the cost each.
func Authentic(cluster [32]byte, batches []*Batch) []bool {
	claims := make([]edsig.Claim, len(batches))
	for i, b := range batches {
		claims[i] = edsig.Claim{Key: b.Session.Client[:], Message: b.Statement(cluster), Signature: b.Signature()}
	}
	return edsig.VerifyClients(claims)
}

func malformedBatch(format string, got, limit int) error {
	return fmt.Errorf("%w batch: "+format, ErrMalformed, got, limit)
}

// parseHeader returns a batch's header, and how many messages it claims to hold.
func parseHeader(b []byte) (h BatchHeader, count int, err error) {
	if len(b) < batchPrefixSize || len(b) > limit.BatchSize {
		return h, 0, malformedBatch("%d bytes, where the limit is %d", len(b), limit.BatchSize)
	}
	if b[0] != batchVersion {
		return h, 0, malformedBatch("version %d, where this release reads %d", int(b[0]), batchVersion)
	}
	numbers := b[2+ed25519.PublicKeySize:]
	h = BatchHeader{
		Kind: Kind(b[1]),
		Session: Session{
			Client: ClientKey(b[2:]),
			Nonce:  binary.BigEndian.Uint64(numbers),
			Since:  binary.BigEndian.Uint64(numbers[8:]),
		},
		Sequence:     binary.BigEndian.Uint64(numbers[16:]),
		Acknowledged: binary.BigEndian.Uint64(numbers[24:]),
	}
	count, most := int(binary.BigEndian.Uint32(numbers[32:])), limit.BatchMessages
	switch h.Kind {
	case Plain:
	case Command, Change:
		most = 1
	default:
		return h, 0, malformedBatch("kind %d, where the highest is %d", int(h.Kind), int(Change))
	}
	if count < 1 || count > most {
		return h, 0, malformedBatch("%d messages, where it may hold 1 to %d", count, most)
	}
	return h, count, nil
}

// walk checks a batch's messages, and visits each until visit returns false.
func walk(h BatchHeader, count int, b []byte, visit func(Entry) bool) error {
	e := Entry{Kind: h.Kind, Client: h.Session.Client, Nonce: h.Session.Nonce, Sequence: h.Sequence}
	rest := b[batchPrefixSize:]
	for i := range count {
		size, n := binary.Uvarint(rest)
		if n <= 0 || (n > 1 && rest[n-1] == 0) || size > uint64(len(rest)-n) {
			return malformedBatch("message %d of %d has a bad length", i+1, count)
		}
		if size > limit.MessageSize {
			return malformedBatch("a message of %d bytes, where the limit is %d", int(size), limit.MessageSize)
		}
		end := n + int(size)
		e.Data, rest = rest[n:end:end], rest[end:]
		if !visit(e) {
			return nil
		}
		e.Sequence++
	}
	if len(rest) > 0 {
		return malformedBatch("%d bytes follow its %d messages", len(rest), count)
	}
	return nil
}

// entries walks a batch that has been checked.
func entries(h BatchHeader, count int, b []byte) iter.Seq[Entry] {
	return func(yield func(Entry) bool) { _ = walk(h, count, b, yield) }
}
