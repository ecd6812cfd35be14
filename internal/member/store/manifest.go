package store

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"slices"
)

// Bounds on what the store accepts.
const (
	// MaxChunkSize bounds a chunk of a snapshot.
	MaxChunkSize = 1 << 20
	// MaxFrontierSize bounds SnapshotInfo.Frontier.
	MaxFrontierSize = 64 << 10
	// MaxPayloadSize bounds a frame's payload and a checkpoint note.
	MaxPayloadSize = 16 << 20
	// MaxCertificateSize bounds a frame's certificate.
	MaxCertificateSize = 512

	maxStream     = math.MaxInt32
	maxNumber     = 1 << 62 // for positions and indexes, so that sums cannot wrap
	maxIndexSlots = 1 << 24
	maxLevel      = 63
	manifestTag   = "pawl snapshot manifest"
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
	b := appendNumbers([]byte(manifestTag), formatVersion, m.Instance, m.Size, uint64(len(m.Cut)))
	for _, stream := range slices.Sorted(maps.Keys(m.Cut)) {
		b = appendNumbers(b, uint64(stream), m.Cut[stream])
	}
	b = appendBlob(b, m.Frontier)
	b = appendNumbers(b, m.Length, uint64(m.ChunkSize), uint64(len(m.Chunks)))
	for _, c := range m.Chunks {
		b = append(b, c[:]...)
	}
	return b
}

// Sum returns the SHA-256 of Bytes, which is what members vouch for.
func (m Manifest) Sum() [32]byte { return sha256.Sum256(m.Bytes()) }

// ParseManifest decodes the result of Bytes, and nothing else.
func ParseManifest(b []byte) (Manifest, error) {
	if len(b) < len(manifestTag) || string(b[:len(manifestTag)]) != manifestTag {
		return Manifest{}, fmt.Errorf("snapshot manifest: %w", errMalformed)
	}
	d := decoder{rest: b[len(manifestTag):]}
	if v := d.number(); !d.bad && v != formatVersion {
		return Manifest{}, fmt.Errorf("snapshot manifest has version %d, and this program reads version %d: run the same release on all members", v, formatVersion)
	}
	var m Manifest
	m.Instance, m.Size, m.Cut = d.upTo(maxNumber), d.upTo(maxNumber), map[int]uint64{}
	previous := 0
	for range d.count(16) {
		stream := int(d.upTo(maxStream))
		d.require(stream > previous)
		m.Cut[stream], previous = d.upTo(maxNumber), stream
	}
	m.Frontier = d.blob()
	m.Length, m.ChunkSize = d.upTo(maxNumber), int(d.upTo(MaxChunkSize))
	for range d.count(32) {
		m.Chunks = append(m.Chunks, d.hash())
	}
	size := uint64(m.ChunkSize)
	d.require(len(m.Frontier) <= MaxFrontierSize && size > 0 && uint64(len(m.Chunks)) == (m.Length+size-1)/size)
	if err := d.finish(); err != nil {
		return Manifest{}, fmt.Errorf("snapshot manifest: %w", err)
	}
	return m, nil
}

// span returns where chunk i lies in the body.
func (m Manifest) span(i int) (offset int64, length int) {
	offset = int64(i) * int64(m.ChunkSize)
	return offset, int(min(int64(m.ChunkSize), int64(m.Length)-offset))
}
