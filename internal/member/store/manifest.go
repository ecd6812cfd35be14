package store

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// Bounds on what the store accepts.
const (
	// MaxChunkSize bounds a chunk of a snapshot.
	MaxChunkSize = 1 << 20
	// MaxFrontierSize bounds SnapshotInfo.Frontier.
	MaxFrontierSize = 64 << 10
	// MaxPayloadSize bounds a frame's payload and a checkpoint note.
	MaxPayloadSize = wal.MaxPayloadSize
	// MaxCertificateSize bounds a frame's certificate.
	MaxCertificateSize = wal.MaxCertificateSize

	manifestTag = "pawl snapshot manifest"
)

// SnapshotInfo says where in the order a snapshot was taken.
type SnapshotInfo struct {
	Instance uint64
	// Size is the number of log entries that the snapshot covers.
	Size uint64
	// Cut gives, for each stream, the last position that the snapshot covers.
	// A stream that an earlier cut listed and this one does not is finished,
	// and pruning may drop all of it.
	Cut map[int]uint64
	// Frontier is opaque. It outlives the snapshot's body, so that [Store.Base]
	// can give the Merkle frontier at the first entry kept.
	Frontier []byte
}

// Manifest describes a snapshot. It is the same on every correct member.
type Manifest struct {
	SnapshotInfo
	// Length is the size of the body, which is cut into chunks of ChunkSize.
	Length    uint64
	ChunkSize int
	// Chunks holds the SHA-256 of each chunk.
	Chunks [][32]byte
}

// Bytes returns the manifest's one encoding.
func (m Manifest) Bytes() []byte {
	w := codec.Writer(manifestTag)
	w.Uint64(folder.FormatVersion)
	w.Uint64(m.Instance)
	w.Uint64(m.Size)
	w.Count64(len(m.Cut))
	for _, stream := range slices.Sorted(maps.Keys(m.Cut)) {
		w.Uint64(uint64(stream))
		w.Uint64(m.Cut[stream])
	}
	w.Bytes64(m.Frontier)
	w.Uint64(m.Length)
	w.Uint64(uint64(m.ChunkSize))
	w.Count64(len(m.Chunks))
	for _, c := range m.Chunks {
		w.Fixed(c[:])
	}
	return w
}

// Sum returns the SHA-256 of Bytes, which is what members vouch for.
func (m Manifest) Sum() [32]byte { return sha256.Sum256(m.Bytes()) }

// ParseManifest decodes the result of Bytes, and nothing else.
func ParseManifest(b []byte) (Manifest, error) {
	r := codec.NewReader(b)
	r.Expect(manifestTag)
	version := r.Uint64()
	if r.Err() == nil && version != folder.FormatVersion {
		return Manifest{}, fmt.Errorf("snapshot manifest has version %d, and this program reads version %d: run the same release on all members", version, folder.FormatVersion)
	}
	var m Manifest
	m.Instance = r.Uint64UpTo(folder.MaxNumber)
	m.Size = r.Uint64UpTo(folder.MaxNumber)
	m.Cut = map[int]uint64{}
	previous := 0
	for range r.Count64(16) {
		stream := int(r.Uint64UpTo(folder.MaxStream))
		r.Require(stream > previous, "streams are out of order")
		m.Cut[stream] = r.Uint64UpTo(folder.MaxNumber)
		previous = stream
	}
	m.Frontier = ownCopy(r.Bytes64())
	r.Require(len(m.Frontier) <= MaxFrontierSize, "the frontier is too long")
	m.Length = r.Uint64UpTo(folder.MaxNumber)
	chunkSize := r.Uint64UpTo(MaxChunkSize)
	m.ChunkSize = int(chunkSize)
	for range r.Count64(sha256.Size) {
		var sum [sha256.Size]byte
		r.Fixed(sum[:])
		m.Chunks = append(m.Chunks, sum)
	}
	r.Require(chunkSize > 0 && uint64(len(m.Chunks)) == (m.Length+chunkSize-1)/chunkSize, "the chunks do not fit the length")
	if err := r.Close(); err != nil {
		return Manifest{}, fmt.Errorf("snapshot manifest: %w", malformed(err))
	}
	return m, nil
}

func (m Manifest) clone() Manifest {
	m.Cut, m.Frontier, m.Chunks = maps.Clone(m.Cut), slices.Clone(m.Frontier), slices.Clone(m.Chunks)
	return m
}

// span returns where chunk i lies in the body.
func (m Manifest) span(i int) (offset int64, length int) {
	offset = int64(i) * int64(m.ChunkSize)
	return offset, int(min(int64(m.ChunkSize), int64(m.Length)-offset))
}
