package gateway

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/client"
)

type digest = [sha256.Size]byte

// request is what an idempotency key stands for.
type request struct {
	path     string
	kind     client.Kind
	messages [][]byte
}

func (r request) sum() digest {
	h := sha256.New()
	h.Write(append([]byte(r.path), 0, byte(r.kind)))
	for _, m := range r.messages {
		h.Write(binary.BigEndian.AppendUint64(nil, uint64(len(m))))
		h.Write(m)
	}
	return digest(h.Sum(nil))
}

// batches divides the messages into runs that client.Prepare takes. A stored seal
// fits only the same run, so to change the rule is to change stateFormat.
func (r request) batches() (batches [][][]byte) {
	const lengthSize = 3
	start, size := 0, 0
	for i, m := range r.messages {
		if i > start && size+len(m) > largest {
			batches, start, size = append(batches, r.messages[start:i]), i, 0
		}
		size += lengthSize + len(m)
	}
	return append(batches, r.messages[start:])
}

// outcomeOf gives each message of the answered batches its index.
func (r request) outcomeOf(rec record) outcome {
	done := outcome{result: rec.result}
	for i, batch := range r.batches()[:len(rec.firsts)] {
		done.add(rec.firsts[i], len(batch))
	}
	return done
}

// orderOnce orders a request at most once for its key.
//
// The members order a signed batch once however often it comes, so it is enough
// that every try sends the same batches. Their seals are therefore durable before
// the first leaves. The outcome is kept too, as the members forget it sooner.
func (g *Gateway) orderOnce(ctx context.Context, key string, r request) (outcome, error) {
	id := sha256.Sum256([]byte(key))
	waiting, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	release, err := g.turns.take(waiting, id)
	if err != nil {
		return outcome{}, fmt.Errorf("an earlier request with this key is still in flight, so %w", client.ErrOutcomeUnknown)
	}
	defer release()

	rec, err := g.recordFor(ctx, id, r)
	if err != nil {
		return outcome{}, err
	}
	pending := len(rec.seals)
	for len(rec.seals) > 0 && err == nil {
		err = g.sendNext(ctx, &rec, r)
	}
	if len(rec.seals) < pending {
		// If this fails the seals remain, and a retry asks the members again.
		if err := g.store.put(id, rec); err != nil {
			g.logger.Warn("could not keep the answer to an idempotency key", "error", err)
		}
	}
	if err != nil && !errors.Is(err, client.ErrOutcomeUnknown) && explain(err).Code != resultLost.code {
		// Even if this try sent nothing, an earlier one may have.
		err = fmt.Errorf("%w; %w", err, client.ErrOutcomeUnknown)
	}
	return r.outcomeOf(rec), err
}

// recordFor finds the key's record, or makes one durable.
func (g *Gateway) recordFor(ctx context.Context, id digest, r request) (record, error) {
	sum := r.sum()
	rec, found, err := g.store.get(id)
	switch {
	case err != nil:
		return record{}, g.stateProblem(err)
	case found && rec.request != sum:
		return record{}, keyReused.because("this Idempotency-Key came with another request before, and this one was not ordered; use a new key for each new request")
	case found && len(rec.firsts)+len(rec.seals) > len(r.batches()):
		return record{}, g.stateProblem(errDamagedRecord)
	case found:
		return rec, nil
	}
	rec = record{created: g.store.now().UnixNano(), request: sum}
	for _, batch := range r.batches() {
		prepared, err := g.client.Prepare(ctx, r.kind, batch...)
		if err != nil {
			return record{}, err
		}
		s, err := sealOf(prepared)
		if err != nil {
			return record{}, err
		}
		rec.seals = append(rec.seals, s)
	}
	if err := g.store.put(id, rec); err != nil {
		return record{}, g.stateProblem(err)
	}
	return rec, nil
}

// sendNext orders the first batch that has no answer yet. Each is a session of
// its own, so only waiting for one before the next keeps them in order.
func (g *Gateway) sendNext(ctx context.Context, rec *record, r request) error {
	prepared, err := rec.seals[0].attach(r.kind, r.batches()[len(rec.firsts)])
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	if r.kind == client.Command {
		if rec.result, err = g.client.ExecutePrepared(ctx, prepared); err != nil {
			return err
		}
	} else {
		first, err := g.client.SubmitPrepared(ctx, prepared)
		if err != nil {
			return err
		}
		rec.firsts = append(rec.firsts, first)
	}
	rec.seals = rec.seals[1:]
	return nil
}

func (g *Gateway) stateProblem(err error) error {
	if errors.Is(err, errStateFull) {
		return stateFull.because("the gateway has no room for another idempotency key, and nothing was ordered; wait for keys to expire, or restart it with a larger --state-size or a shorter --key-lifetime")
	}
	g.logger.Error("the state file failed", "error", err)
	return stateFailed.because("the gateway cannot use its state file, and sent nothing for this try; see its log, mend the disk, and retry with the same key")
}

// turns lets one request at a time work on an idempotency key.
type turns struct {
	mu sync.Mutex
	// held has a channel for each key in use, which is closed on its release.
	held map[digest]chan struct{}
}

func (t *turns) take(ctx context.Context, id digest) (release func(), err error) {
	for {
		t.mu.Lock()
		released, taken := t.held[id]
		if !taken {
			released = make(chan struct{})
			t.held[id] = released
		}
		t.mu.Unlock()
		if !taken {
			return func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.held, id)
				close(released)
			}, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
