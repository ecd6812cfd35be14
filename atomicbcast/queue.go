package atomicbcast

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
)

// Submit's errors.
var (
	ErrOverloaded = errors.New("too many batches are waiting to be ordered")
	ErrOutOfTurn  = errors.New("the batch's predecessor is neither ordered nor on its way")
)

// queue holds the batches that wait for the own stream.
type queue struct {
	bounds  bounds
	batches []*Batch
	weight  int
	// keys holds the weight of each key's batches, and modest counts the modest keys.
	keys   map[ClientKey]int
	modest int
	// accepted holds the batches that are queued or unordered in the own
	// stream, so that a client's retries do not pile up there.
	accepted map[[sha256.Size]byte]struct{}
	// drafted holds the batches of the latest draft.
	drafted []continuation
}

// continuation is what a session's next batch must start at.
type continuation struct {
	session  Session
	sequence uint64
}

func (h BatchHeader) continuation(count int) continuation {
	return continuation{h.Session, h.Sequence + uint64(count)}
}

// Submit queues a batch for the own stream, which is section 4's request to
// broadcast atomically. The caller has checked its signature. Its fate shows in a
// later Decision; Lookup tells if it is settled already.
func (m *Machine) Submit(b *Batch) error {
	q := &m.author.queue
	if _, ok := q.accepted[b.sum]; ok {
		return nil
	}
	if b.weight() > q.bounds.minShare {
		return fmt.Errorf("the batch weighs %d, and this window takes at most %d: split it", b.weight(), q.bounds.minShare)
	}
	if q.weight+b.weight() > q.bounds.queueWeight {
		return ErrOverloaded
	}
	if m.Lookup(b.BatchHeader).Verdict == OutOfTurn && !m.onItsWay(continuation{b.Session, b.Sequence}) {
		return ErrOutOfTurn
	}
	if q.accepted == nil {
		q.accepted, q.keys = map[[sha256.Size]byte]struct{}{}, map[ClientKey]int{}
	}
	q.batches, q.accepted[b.sum] = append(q.batches, b), struct{}{}
	q.count(b.Session.Client, b.weight())
	return nil
}

// count adds to a key's waiting weight.
func (q *queue) count(key ClientKey, weight int) {
	if q.isModest(key) {
		q.modest--
	}
	q.weight += weight
	q.keys[key] += weight
	if q.keys[key] == 0 {
		delete(q.keys, key)
	} else if q.isModest(key) {
		q.modest++
	}
}

func (q *queue) isModest(key ClientKey) bool {
	return q.keys[key] > 0 && q.keys[key] <= q.bounds.modestWeight
}

// onItsWay looks for a batch that ends at c among those not yet ordered. Without
// this test a client could fill every disk with batches that never enter the log,
// and that retention therefore never counts.
func (m *Machine) onItsWay(c continuation) bool {
	for _, b := range slices.Backward(m.author.queue.batches) {
		if b.continuation(b.Len()) == c {
			return true
		}
	}
	for _, s := range m.streams {
		for _, f := range slices.Backward(s.frames) {
			if slices.ContainsFunc(f.batches, func(d Delivery) bool { return d.authentic && d.continuation(len(d.Leaves)) == c }) {
				return true
			}
		}
	}
	return slices.Contains(m.author.queue.drafted, c)
}

// fits reports whether take would return anything.
func (q *queue) fits(room int) bool {
	return q.flows(room) || (q.modest > 0 && room >= q.bounds.modestWeight)
}

// flows reports whether the first batch fits without the reserve.
func (q *queue) flows(room int) bool {
	return len(q.batches) > 0 && q.batches[0].weight() <= room-q.bounds.reserve
}

// take removes the batches for one frame, given the room in the window and in the frame.
func (q *queue) take(room, frame int) (taken []*Batch) {
	space, modestSpace := min(room-q.bounds.reserve, frame), min(room, frame)
	if q.weight > space {
		q.share()
	}
	// Once a batch does not fit, no later one of its class (modest or not) is taken.
	// A smaller batch could otherwise overtake an earlier one of its own session.
	weight := 0
	q.batches = slices.DeleteFunc(q.batches, func(b *Batch) bool {
		most := &space
		if q.isModest(b.Session.Client) {
			most = &modestSpace
		}
		if weight+b.weight() > *most {
			*most = 0
			return false
		}
		taken, weight = append(taken, b), weight+b.weight()
		return true
	})
	q.drafted = q.drafted[:0]
	for _, b := range taken {
		q.count(b.Session.Client, -b.weight())
		q.drafted = append(q.drafted, b.continuation(b.Len()))
	}
	return taken
}

// share orders the queue so that keys take equal turns by weight, and so do the
// sessions of a key. A greedy client then delays only itself.
//
// A batch's rank is the weight queued before it in its session, times the number of
// its key's sessions. The sort is stable, so the first batch stays first, and each
// session keeps its order.
func (q *queue) share() {
	ahead, sessions := map[Session]int{}, map[ClientKey]int{}
	turn := make(map[*Batch]int, len(q.batches))
	for _, b := range q.batches {
		turn[b] = ahead[b.Session]
		if turn[b] == 0 {
			sessions[b.Session.Client]++
		}
		ahead[b.Session] += b.weight()
	}
	slices.SortStableFunc(q.batches, func(a, b *Batch) int {
		return cmp.Compare(int64(turn[a])*int64(sessions[a.Session.Client]), int64(turn[b])*int64(sessions[b.Session.Client]))
	})
}

// drop removes the batches that need no frame any more.
func (q *queue) drop(settled func(*Batch) bool) {
	q.batches = slices.DeleteFunc(q.batches, func(b *Batch) bool {
		if !settled(b) {
			return false
		}
		q.count(b.Session.Client, -b.weight())
		delete(q.accepted, b.sum)
		return true
	})
}
