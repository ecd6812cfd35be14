package pbft

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/app"
	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/format/codec"
)

const stateVersion = 1

// service is all that a checkpoint covers: the application, and each client's
// latest reply, which makes execution exactly-once.
type service struct {
	application app.Application
	applied     uint64
	replies     []wire.Reply
}

// state is a snapshot of a service, in chunks.
type state struct {
	point  wire.Point
	hashes []wire.Digest
	chunks [][]byte
}

func (s *service) apply(client string, m wire.Request) wire.Reply {
	result := s.application.Apply(app.Command{Index: s.applied, Client: client, Data: m.Operation})
	s.applied++
	if len(result) > app.MaxResultSize {
		return wire.Reply{Timestamp: m.Timestamp, Withheld: true}
	}
	return wire.Reply{Timestamp: m.Timestamp, Result: result}
}

func (s *service) snapshot(sequence uint64) (*state, error) {
	var w codec.Writer
	w.Uint(stateVersion)
	w.Uint(s.applied)
	for _, reply := range s.replies {
		w.Uint(reply.Timestamp)
		w.Bytes(reply.Result)
		w.Bool(reply.Withheld)
	}
	all := bytes.NewBuffer(w)
	if err := s.application.Snapshot(all); err != nil {
		return nil, fmt.Errorf("snapshot the application: %w", err)
	}
	st := &state{chunks: slices.Collect(slices.Chunk(all.Bytes(), wire.ChunkSize))}
	if len(st.chunks) > wire.MaxChunks {
		return nil, fmt.Errorf("a state of %d bytes is too large to transfer: keep it below 16 GiB", all.Len())
	}
	for _, chunk := range st.chunks {
		st.hashes = append(st.hashes, sha256.Sum256(chunk))
	}
	st.point = wire.Point{Sequence: sequence, Digest: wire.StateDigest(st.hashes)}
	return st, nil
}

func (s *service) restore(st *state) error {
	all := slices.Concat(st.chunks...)
	r := codec.NewReader(all)
	r.Version(stateVersion)
	s.applied = r.Uint()
	for i := range s.replies {
		s.replies[i] = wire.Reply{Timestamp: r.Uint(), Result: bytes.Clone(r.Bytes(app.MaxResultSize)), Withheld: r.Bool()}
	}
	snapshot := make([]byte, r.Remaining())
	r.Fixed(snapshot)
	if err := r.Close(); err != nil {
		return fmt.Errorf("the others' state is unreadable: %w; check that all have the same Config", err)
	}
	if err := s.application.Restore(bytes.NewReader(snapshot)); err != nil {
		return fmt.Errorf("restore the application: %w", err)
	}
	return nil
}
