// Package pbftwire holds the messages of package pbft, apart from it so that the
// simulator's liars can write them too.
//
// Links name the sender, so only what must convince a third party is signed.
package pbftwire

import "crypto/sha256"

// What a message may hold.
const (
	// MaxOperation bounds one operation, and MaxBatch an encoded batch.
	MaxOperation = 64 << 10
	MaxBatch     = 96 << 10
	// MaxWindow bounds the distance between the water marks. That many batches fit
	// in one view change.
	MaxWindow = 64
	// ChunkSize is the unit of state transfer, and MaxChunks bounds a state.
	ChunkSize = 256 << 10
	MaxChunks = 1 << 16

	maxSignature = 128
)

// Digest is a SHA-256 hash.
type Digest = [sha256.Size]byte

// Message is one of the types below.
type Message interface{ write(w *writer) }

// Request asks for an operation. Its client signs it.
type Request struct {
	Client               int
	Timestamp            uint64
	Operation, Signature []byte
}

// Reply answers a request.
type Reply struct {
	View, Timestamp uint64
	Result          []byte
	Withheld        bool
}

// Vote gives a batch a sequence number in a view.
type Vote struct {
	View, Sequence uint64
	Digest         Digest
}

// Prepare is a signed vote.
type Prepare struct {
	Vote
	Signature []byte
}

// PrePrepare is the primary's Prepare, with the batch.
type PrePrepare struct {
	Prepare
	Batch []byte
}

// Commit says that its sender holds a Certificate for the vote.
type Commit struct{ Vote }

// Signature is one replica's part of a proof.
type Signature struct {
	Replica int
	Bytes   []byte
}

// Certificate proves that a vote was prepared.
type Certificate struct {
	Vote
	Signatures []Signature
}

// Point names the state after a sequence number.
type Point struct {
	Sequence uint64
	Digest   Digest
}

// Checkpoint is a signed point.
type Checkpoint struct {
	Point
	Signature []byte
}

// Stable proves a point with a quorum of signatures. The zero value is the start.
type Stable struct {
	Point
	Signatures []Signature
}

// ViewChange leaves all views before View.
type ViewChange struct {
	Replica int
	View    uint64
	Stable  Stable
	// Prepared rises by sequence number.
	Prepared  []Certificate
	Signature []byte
	// Batches matches Prepared. It is not signed, and only the new primary gets it.
	Batches [][]byte
}

// NewView starts a view. The paper's set O is not sent: all derive it from Changes.
type NewView struct {
	View      uint64
	Changes   []ViewChange
	Signature []byte
}

// Status tells the others what to send again.
type Status struct {
	View, Stable, Executed uint64
	Changing               bool
}

// Decided says that its sender has executed a batch.
type Decided struct {
	Sequence uint64
	Batch    []byte
}

// Fetch asks for the Manifest of the latest stable state if Sequence is zero, and
// otherwise for a Chunk of that state.
type Fetch struct {
	Sequence uint64
	Index    int
}

// Manifest lists the hashes of a state's chunks.
type Manifest struct {
	Stable Stable
	Chunks []Digest
}

// Chunk is a piece of a state.
type Chunk struct{ Data []byte }
