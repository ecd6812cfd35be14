package pbftwire

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

type reader struct{ *codec.Reader }

// Decode undoes Encode. The message aliases b.
func Decode(b []byte) (Message, error) {
	r := reader{codec.NewReader(b)}
	r.Version(version)
	m := r.message()
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("a malformed message: %w", err)
	}
	return m, nil
}

// DecodeBatch undoes EncodeBatch. The requests alias b.
func DecodeBatch(b []byte) ([]Request, error) {
	r := reader{codec.NewReader(b)}
	requests := readList(r, MaxBatch, r.request)
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("a malformed batch: %w", err)
	}
	return requests, nil
}

func (r reader) message() Message {
	switch kind := r.Uint(); kind {
	case kindRequest:
		return r.request()
	case kindReply:
		return Reply{View: r.Uint(), Timestamp: r.Uint(), Result: r.Bytes(app.MaxResultSize), Withheld: r.Bool()}
	case kindPrePrepare:
		return PrePrepare{Prepare: r.prepare(), Batch: r.batch()}
	case kindPrepare:
		return r.prepare()
	case kindCommit:
		return Commit{r.vote()}
	case kindCheckpoint:
		return Checkpoint{Point: r.point(), Signature: r.Bytes(maxSignature)}
	case kindStable:
		return r.stable()
	case kindViewChange:
		m := r.viewChange()
		m.Batches = readList(r, MaxWindow, r.batch)
		return m
	case kindNewView:
		return NewView{View: r.Uint(), Changes: readList(r, limit.Members, r.viewChange), Signature: r.Bytes(maxSignature)}
	case kindStatus:
		return Status{View: r.Uint(), Stable: r.Uint(), Executed: r.Uint(), Changing: r.Bool()}
	case kindDecided:
		return Decided{Sequence: r.Uint(), Batch: r.batch()}
	case kindFetch:
		return Fetch{Sequence: r.Uint(), Index: r.Int(MaxChunks)}
	case kindManifest:
		return Manifest{Stable: r.stable(), Chunks: readList(r, MaxChunks, r.digest)}
	case kindChunk:
		return Chunk{r.Bytes(ChunkSize)}
	default:
		r.Fail(fmt.Errorf("unknown kind %d", kind))
		return nil
	}
}

// readList grows the list as it reads, so a false count reserves nothing.
func readList[T any](r reader, most int, each func() T) []T {
	var list []T
	for range r.Count(most) {
		if r.Remaining() == 0 {
			r.Fail(errors.New("a list is cut short"))
			break
		}
		list = append(list, each())
	}
	return list
}

func (r reader) digest() (d Digest) {
	r.Fixed(d[:])
	return d
}

func (r reader) batch() []byte { return r.Bytes(MaxBatch) }
func (r reader) vote() Vote    { return Vote{View: r.Uint(), Sequence: r.Uint(), Digest: r.digest()} }
func (r reader) point() Point  { return Point{Sequence: r.Uint(), Digest: r.digest()} }

func (r reader) prepare() Prepare { return Prepare{Vote: r.vote(), Signature: r.Bytes(maxSignature)} }
func (r reader) stable() Stable   { return Stable{Point: r.point(), Signatures: r.signatures()} }

func (r reader) request() Request {
	return Request{Client: r.Number(), Timestamp: r.Uint(), Operation: r.Bytes(MaxOperation), Signature: r.Bytes(maxSignature)}
}

func (r reader) signatures() []Signature {
	return readList(r, limit.Members, func() Signature {
		return Signature{Replica: r.Int(limit.Members), Bytes: r.Bytes(maxSignature)}
	})
}

func (r reader) viewChange() ViewChange {
	return ViewChange{
		Replica: r.Int(limit.Members), View: r.Uint(), Stable: r.stable(),
		Prepared:  readList(r, MaxWindow, func() Certificate { return Certificate{Vote: r.vote(), Signatures: r.signatures()} }),
		Signature: r.Bytes(maxSignature),
	}
}
