package atomicbcast

import (
	"crypto/sha256"
	"encoding/binary"
)

const entryVersion = 1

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
func (e Entry) Leaf() [sha256.Size]byte {
	var h leafHasher
	return h.sum(e)
}

// leafHasher hashes many entries through one buffer.
type leafHasher struct {
	buffer [1024]byte
}

func (l *leafHasher) sum(e Entry) (leaf [sha256.Size]byte) {
	const leafPrefix, headerRoom = 0x00, 64
	start := append(l.buffer[:0], leafPrefix)
	if len(e.Data) <= len(l.buffer)-headerRoom {
		return sha256.Sum256(e.AppendRecord(start))
	}
	data := e.Data
	e.Data = nil
	h := sha256.New()
	h.Write(e.AppendRecord(start))
	h.Write(data)
	h.Sum(leaf[:0])
	return leaf
}
