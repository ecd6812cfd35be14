package pbftwire

import (
	"crypto/sha256"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

const version = 1

const (
	kindRequest = iota + 1
	kindReply
	kindPrePrepare
	kindPrepare
	kindCommit
	kindCheckpoint
	kindStable
	kindViewChange
	kindNewView
	kindStatus
	kindDecided
	kindFetch
	kindManifest
	kindChunk
)

type writer struct{ codec.Writer }

// Encode returns a message as it is sent.
func Encode(m Message) []byte {
	w := writer{make(codec.Writer, 0, 128)}
	w.Uint(version)
	m.write(&w)
	return w.Writer
}

// EncodeBatch returns requests as they are ordered. No requests make the paper's
// null request.
func EncodeBatch(requests []Request) []byte {
	var w writer
	writeList(&w, requests, w.request)
	return w.Writer
}

// Statement returns what is signed for a message, in the group of that name. Pass
// the message with its Signature and Batches left empty.
func Statement(group string, m Message) []byte {
	w := writer{make(codec.Writer, 0, 128)}
	w.String("pawl pbft v1")
	w.String(group)
	m.write(&w)
	return w.Writer
}

// Unsigned returns the part of a view change that its signature covers.
func (m ViewChange) Unsigned() ViewChange {
	m.Signature, m.Batches = nil, nil
	return m
}

// StateDigest returns the digest of the state whose chunks have these hashes.
func StateDigest(chunks []Digest) Digest {
	var w writer
	writeList(&w, chunks, w.digest)
	return sha256.Sum256(w.Writer)
}

func writeList[T any](w *writer, list []T, each func(T)) {
	w.Int(len(list))
	for _, item := range list {
		each(item)
	}
}

func (w *writer) uints(values ...uint64) {
	for _, v := range values {
		w.Uint(v)
	}
}

func (w *writer) digest(d Digest) { w.Fixed(d[:]) }

func (w *writer) request(m Request) {
	w.Int(m.Client)
	w.Uint(m.Timestamp)
	w.Bytes(m.Operation)
	w.Bytes(m.Signature)
}

func (w *writer) vote(v Vote) {
	w.uints(v.View, v.Sequence)
	w.digest(v.Digest)
}

func (w *writer) point(p Point) {
	w.Uint(p.Sequence)
	w.digest(p.Digest)
}

func (w *writer) signature(s Signature) {
	w.Int(s.Replica)
	w.Bytes(s.Bytes)
}

func (w *writer) stable(s Stable) {
	w.point(s.Point)
	writeList(w, s.Signatures, w.signature)
}

func (w *writer) viewChange(m ViewChange) {
	w.Int(m.Replica)
	w.Uint(m.View)
	w.stable(m.Stable)
	writeList(w, m.Prepared, func(c Certificate) {
		w.vote(c.Vote)
		writeList(w, c.Signatures, w.signature)
	})
	w.Bytes(m.Signature)
}

func (m Request) write(w *writer) {
	w.Uint(kindRequest)
	w.request(m)
}

func (m Reply) write(w *writer) {
	w.uints(kindReply, m.View, m.Timestamp)
	w.Bytes(m.Result)
	w.Bool(m.Withheld)
}

func (m PrePrepare) write(w *writer) {
	w.Uint(kindPrePrepare)
	w.vote(m.Vote)
	w.Bytes(m.Signature)
	w.Bytes(m.Batch)
}

func (m Prepare) write(w *writer) {
	w.Uint(kindPrepare)
	w.vote(m.Vote)
	w.Bytes(m.Signature)
}

func (m Commit) write(w *writer) {
	w.Uint(kindCommit)
	w.vote(m.Vote)
}

func (m Checkpoint) write(w *writer) {
	w.Uint(kindCheckpoint)
	w.point(m.Point)
	w.Bytes(m.Signature)
}

func (m Stable) write(w *writer) {
	w.Uint(kindStable)
	w.stable(m)
}

func (m ViewChange) write(w *writer) {
	w.Uint(kindViewChange)
	w.viewChange(m)
	writeList(w, m.Batches, w.Bytes)
}

func (m NewView) write(w *writer) {
	w.uints(kindNewView, m.View)
	writeList(w, m.Changes, w.viewChange)
	w.Bytes(m.Signature)
}

func (m Status) write(w *writer) {
	w.uints(kindStatus, m.View, m.Stable, m.Executed)
	w.Bool(m.Changing)
}

func (m Decided) write(w *writer) {
	w.uints(kindDecided, m.Sequence)
	w.Bytes(m.Batch)
}

func (m Fetch) write(w *writer) {
	w.uints(kindFetch, m.Sequence)
	w.Int(m.Index)
}

func (m Manifest) write(w *writer) {
	w.Uint(kindManifest)
	w.stable(m.Stable)
	writeList(w, m.Chunks, w.digest)
}

func (m Chunk) write(w *writer) {
	w.Uint(kindChunk)
	w.Bytes(m.Data)
}
