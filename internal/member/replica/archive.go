package replica

import (
	"errors"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// This file gives a backup what the log's entries do not.

// Offer returns the manifest of the newest snapshot that f+1 members have vouched for,
// and their signatures. Both are nil if there is none.
func (l *Log) Offer() (manifest, vouchers []byte, err error) {
	for _, instance := range slices.Backward(l.store.Snapshots()) {
		m, err := l.store.Manifest(instance)
		if err == nil {
			vouchers, err = l.store.Vouchers(instance)
		}
		if err == nil {
			return m.Bytes(), vouchers, nil
		}
		if !errors.Is(err, store.ErrNotHeld) {
			return nil, nil, l.Inspect(err)
		}
	}
	return nil, nil, nil
}

// Chunk returns a chunk of a snapshot.
func (l *Log) Chunk(instance uint64, index int) ([]byte, error) {
	chunk, err := l.store.ReadChunk(instance, index)
	return chunk, l.Inspect(err)
}

// Agreements returns the first named agreements after a topic whose decision is durable,
// up to most. Fewer mean that there are no more.
func (r *Replica) Agreements(after atomicbcast.Topic, most int) []atomicbcast.Agreement {
	durable := slices.DeleteFunc(r.core.Agreements(after, most+len(r.agreements)), func(a atomicbcast.Agreement) bool {
		return slices.ContainsFunc(r.agreements, func(u undurable) bool { return u.Topic == a.Topic && u.instance > r.disk.durable })
	})
	return durable[:min(len(durable), most)]
}

// Stranded reports a member that has no state to go on from.
func (r *Replica) Stranded() bool { return r.transfer.Stranded() }

// newcomer reports whether no known roster seats the member. A backup replays a member's
// folder without its key, and goes by the number alone.
func (r *Replica) newcomer() bool {
	if r.cfg.Sign != nil {
		return !r.records.EverSeated(r.cfg.Member, r.cfg.Key)
	}
	return !slices.ContainsFunc(r.records.Chain, func(h roster.Handover) bool {
		_, seated := h.Roster.Member(r.cfg.Member)
		return seated
	})
}

// SplitSnapshot returns the application's part of a snapshot's body, and the features
// that were on.
func SplitSnapshot(body *io.SectionReader) (application *io.SectionReader, on feature.Set, err error) {
	own, err := readOwnState(body, uint64(body.Size()), epoch.Config{})
	if err != nil {
		return nil, nil, err
	}
	offset, err := body.Seek(0, io.SeekCurrent)
	return io.NewSectionReader(body, offset, body.Size()-offset), own.epochs.Features(), err
}
