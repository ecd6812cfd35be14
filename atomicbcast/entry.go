package atomicbcast

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/pawl-bft/pawl/internal/format/twinhash"
)

const (
	entryVersion = 1
	leafPrefix   = 0x00
	// prefix, version, kind, client, nonce, sequence
	leafHeaderSize = 1 + 1 + 1 + len(ClientKey{}) + 8 + 8
)

// Entry is one message as the log holds it. Its nonce and sequence make it
// unique, so a proof for it cannot be passed off for an equal message.
type Entry struct {
	Kind     Kind
	Client   ClientKey
	Nonce    uint64
	Sequence uint64
	Data     []byte
}

// AppendRecord appends the bytes that the log's Merkle tree holds for the
// entry: a version byte, the kind, the client's key, the nonce and the sequence
// in big-endian order, and the data.
func (e Entry) AppendRecord(b []byte) []byte {
	b = append(b, entryVersion, byte(e.Kind))
	b = append(b, e.Client[:]...)
	b = binary.BigEndian.AppendUint64(b, e.Nonce)
	b = binary.BigEndian.AppendUint64(b, e.Sequence)
	return append(b, e.Data...)
}

// Leaf returns the RFC 6962 leaf hash of the entry's record.
func (e Entry) Leaf() (leaf [sha256.Size]byte) {
	data := e.Data
	e.Data = nil
	h := sha256.New()
	h.Write(e.AppendRecord(append(make([]byte, 0, leafHeaderSize), leafPrefix)))
	h.Write(data)
	h.Sum(leaf[:0])
	return leaf
}

// hashLeaf is Leaf for many entries. The hash is there once h is flushed.
func (e Entry) hashLeaf(h *twinhash.Hasher, leaf *[sha256.Size]byte) {
	if leafHeaderSize+len(e.Data) > twinhash.MaxInput {
		*leaf = e.Leaf()
		return
	}
	h.Sum(leaf, len(e.AppendRecord(append(h.Buffer(), leafPrefix))))
}
