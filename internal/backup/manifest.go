package backup

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/store"
)

const (
	manifestFile    = "manifest"
	manifestTag     = "pawl backup"
	manifestVersion = 1
)

// manifest says what a backup holds. Replacing its file is the one step that commits
// anything, and all else in the folder counts for nothing.
type manifest struct {
	cluster *cluster.Cluster
	// stretches is in the order of the log, with a gap between any two.
	stretches []stretch
	// state is nil unless a stretch that does not begin at 0 has needed one.
	state *state
	// agreements is sorted by topic.
	agreements []source.Agreement
}

// stretch is a run of entries without a gap.
type stretch struct {
	blocks.Extent
	// The seal proves the entries below signed. The rest were decided in a member's
	// data folder that held no checkpoint for them.
	signed uint64
	seal   source.Seal
}

func (s stretch) entriesFile() string { return fmt.Sprint("entries-", s.Start.Size) }
func (s stretch) indexFile() string   { return fmt.Sprint("index-", s.Start.Size) }

// state is a snapshot that f+1 members vouched for.
type state struct {
	store.Manifest
	offer    source.Offer
	frontier ledger.Frontier
}

const statePrefix = "state-"

func (s *state) file() string { return fmt.Sprint(statePrefix, s.Instance) }

// openOffer checks the signatures of an offer.
func openOffer(c *cluster.Cluster, o source.Offer) (*state, error) {
	m, err := store.ParseManifest(o.Manifest)
	if err != nil {
		return nil, err
	}
	r := codec.NewReader(o.Vouchers)
	signatures := roster.DecodeSignatures(r)
	if r.Close() != nil || !c.Chain.At(m.Size+1).Vouches(roster.SnapshotStatement(c.ID, m.Sum()), signatures, nil) {
		return nil, fmt.Errorf("too few members vouch for the snapshot at index %d", m.Size)
	}
	frontier, err := ledger.ParseFrontier(m.Frontier)
	return &state{Manifest: m, offer: o, frontier: frontier}, err
}

// last returns the newest stretch, or nil.
func (m *manifest) last() *stretch {
	if len(m.stretches) == 0 {
		return nil
	}
	return &m.stretches[len(m.stretches)-1]
}

// restorable returns the newest stretch at whose end the application's state is known,
// with the snapshot to start from if it needs one.
func (m *manifest) restorable() (_ stretch, _ *state, ok bool) {
	for _, s := range slices.Backward(m.stretches) {
		if m.state != nil && m.state.Size > 0 && s.Holds(m.state.Size) {
			return s, m.state, true
		}
		if s.Start.Size == 0 {
			return s, nil, true
		}
	}
	return stretch{}, nil, false
}

func compareTopics(a, b atomicbcast.Topic) int {
	return cmp.Or(cmp.Compare(a.Protocol, b.Protocol), cmp.Compare(a.Name, b.Name))
}

func (m *manifest) encode() []byte {
	w := codec.Writer(manifestTag)
	w.Uint(manifestVersion)
	w.Bytes(m.cluster.Encode())
	w.Int(len(m.stretches))
	for _, s := range m.stretches {
		s.Encode(&w)
		w.Uint(s.signed)
		w.Bytes(s.seal.Note)
		w.Bytes(ledger.JoinHashes(s.seal.Rest))
	}
	w.Bool(m.state != nil)
	if m.state != nil {
		w.Bytes(m.state.offer.Manifest)
		w.Bytes(m.state.offer.Vouchers)
	}
	w.Int(len(m.agreements))
	for _, a := range m.agreements {
		blocks.EncodeAgreement(&w, a.Agreement)
		a.Signatures.Encode(&w)
	}
	return w
}

// versionError reports a backup that is sound, for all that this release can tell.
type versionError uint64

func (v versionError) Error() string {
	return fmt.Sprintf("it has format version %d, and this release reads version %d; use the release that wrote it", uint64(v), manifestVersion)
}

// decodeManifest also checks the handovers, and the signatures of the snapshot.
func decodeManifest(content []byte) (m *manifest, err error) {
	r, m := codec.NewReader(content), new(manifest)
	r.Expect(manifestTag)
	if version := r.Uint(); r.Err() == nil && version != manifestVersion {
		return nil, versionError(version)
	}
	m.cluster, err = cluster.Parse("its cluster.yaml", r.String(len(content)))
	if err != nil {
		return nil, cmp.Or(r.Err(), err)
	}
	for n := r.Count(math.MaxInt); len(m.stretches) < n && r.Err() == nil; {
		s := stretch{Extent: blocks.DecodeExtent(r), signed: r.Uint()}
		s.seal.Note = r.Bytes(ledger.MaxNoteSize)
		s.seal.Rest, err = ledger.SplitHashes(r.Bytes(limit.MessageSize))
		r.Require(err == nil && s.Holds(s.signed), "a seal is malformed")
		r.Require(m.last() == nil || m.last().End.Size < s.Start.Size, "the stretches are out of order")
		m.stretches = append(m.stretches, s)
	}
	if r.Bool() {
		m.state, err = openOffer(m.cluster, source.Offer{Manifest: r.Bytes(len(content)), Vouchers: r.Bytes(len(content))})
		if err != nil {
			return nil, err
		}
	}
	var previous atomicbcast.Topic
	for n := r.Count(math.MaxInt); len(m.agreements) < n && r.Err() == nil; {
		a := source.Agreement{Agreement: blocks.DecodeAgreement(r), Signatures: roster.DecodeSignatures(r)}
		r.Require(compareTopics(previous, a.Topic) < 0, "the agreements are out of order")
		m.agreements, previous = append(m.agreements, a), a.Topic
	}
	return m, r.Close()
}
