package replica

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// Result's errors.
var (
	ErrResultGone     = errors.New("the result is no longer held")
	ErrResultTooLarge = errors.New("the result is too large")
)

// apply carries out a decision: it extends the log, runs the commands, and lets
// any change of membership hold from the next instance.
func (r *Replica) apply(d *atomicbcast.Decision) {
	signers, size, epoch := r.seating.roster(), r.tree().Size(), r.seating.epoch
	backed := r.backs(d)
	if r.decisionsFinal() && r.disk.putOff.IsZero() {
		r.disk.putOff = r.now.Add(r.cfg.Timeout / leisure)
	}
	var changes []atomicbcast.Delivery
	for _, b := range d.Batches {
		if r.countWaste(b); b.Verdict != atomicbcast.Ordered || r.err != nil {
			continue
		}
		r.fail(r.store.AppendRun(store.Run{
			First: b.Index, Count: len(b.Leaves),
			Stream: b.Sender, Position: b.Position, Offset: b.Offset, Length: b.Length,
		}))
		r.fail(r.tree().Append(b.Leaves))
		switch b.Kind {
		case atomicbcast.Command:
			client := r.cfg.ClientName(b.Session.Client)
			r.results.add(b, r.cfg.Application.Apply(app.Command{Index: b.Index, Client: client, Data: b.Data}))
		case atomicbcast.Change:
			changes = append(changes, b)
		case atomicbcast.Plain:
		}
	}
	r.applyChanges(changes)
	if r.err != nil {
		return
	}
	if r.tree().Size() > size {
		r.checkpoints.add(d.Instance, r.tree().Checkpoint(), signers, backed)
	}
	for _, topic := range d.Agreed {
		r.tellWhenDurable(topic)
	}
	if r.seating.epoch != epoch {
		r.rebuild(r.core.Snapshot())
	}
	r.out.Decisions, r.advanced = append(r.out.Decisions, d), r.now
	r.snapshotIfDue(d)
}

// wasteAlarm is how many more bytes of a member's batches may be dropped than
// ordered before the operator hears of it.
const wasteAlarm = 1 << 30

// countWaste names a member that fills the disks with batches that are dropped. It
// cannot be convicted, as a correct member carries some repeats too.
func (r *Replica) countWaste(b atomicbcast.Delivery) {
	if b.Verdict == atomicbcast.Ordered {
		r.waste[b.Sender] = max(0, r.waste[b.Sender]-b.Length)
	} else if r.waste[b.Sender] += b.Length; r.waste[b.Sender] >= wasteAlarm {
		member := r.seating.member(b.Sender)
		r.note(Alarm, "member %d has filled another GiB of disk with forged or repeated batches: if that goes on, run `pawl member remove %d`", member, member)
		r.waste[b.Sender] = 0
	}
}

// Result returns the result of the command or change at index, which must have
// been applied, if it was that session's message of that sequence.
func (r *Replica) Result(session atomicbcast.Session, sequence, index uint64) ([]byte, error) {
	i, ok := slices.BinarySearchFunc(r.results.kept, index, func(e result, index uint64) int { return cmp.Compare(e.index, index) })
	if !ok {
		return nil, ErrResultGone
	}
	switch e := r.results.kept[i]; {
	case e.client != session.Client || e.nonce != session.Nonce || e.sequence != sequence:
		return nil, ErrResultGone
	case e.withheld:
		return nil, ErrResultTooLarge
	default:
		return e.data, nil
	}
}

// results holds the latest results, sorted by index, so that a retry gets the
// same answer from every member. It is part of the snapshot.
type results struct {
	kept []result
	size int
}

type result struct {
	index, nonce, sequence uint64
	client                 atomicbcast.ClientKey
	data                   []byte
	withheld               bool
}

func (rs *results) add(b atomicbcast.Delivery, data []byte) {
	e := result{index: b.Index, nonce: b.Session.Nonce, sequence: b.Sequence, client: b.Session.Client}
	if e.withheld = len(data) > app.MaxResultSize; !e.withheld {
		// A copy, so that a result does not pin or follow the application's memory.
		e.data = slices.Clone(data)
	}
	i := len(rs.kept)
	for i > 0 && rs.kept[i-1].index > e.index {
		i--
	}
	rs.kept, rs.size = slices.Insert(rs.kept, i, e), rs.size+len(e.data)
	for len(rs.kept) > limit.Results || rs.size > limit.ResultBytes {
		rs.size -= len(rs.kept[0].data)
		rs.kept[0] = result{}
		rs.kept = rs.kept[1:]
	}
}

func (rs *results) write(w *codec.Writer) {
	w.Int(len(rs.kept))
	for _, e := range rs.kept {
		w.Uint(e.index)
		w.Fixed(e.client[:])
		w.Uint(e.nonce)
		w.Uint(e.sequence)
		w.Bool(e.withheld)
		w.Bytes(e.data)
	}
}

func (rs *results) restore(r *codec.Reader) {
	for range r.Count(limit.Results) {
		e := result{index: r.Uint()}
		r.Fixed(e.client[:])
		e.nonce, e.sequence, e.withheld, e.data = r.Uint(), r.Uint(), r.Bool(), slices.Clone(r.Bytes(app.MaxResultSize))
		rs.kept, rs.size = append(rs.kept, e), rs.size+len(e.data)
	}
}
