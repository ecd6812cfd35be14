package serve

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Hasty starts servers that run out of patience in a fraction of a second.
func Hasty(step, admission time.Duration) func(Options) *Server {
	return func(o Options) *Server {
		return start(o, timeouts{step: step, idle: time.Minute, admission: admission})
	}
}

func TestTheBudgetServesThePoorestKeyThenThePoorestStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(10, 10, 3)
		greedy, sibling, other := b.open(atomicbcast.ClientKey{1}), b.open(atomicbcast.ClientKey{1}), b.open(atomicbcast.ClientKey{2})
		if err := greedy.reserve(t.Context(), 10, time.Hour); err != nil {
			t.Fatal(err)
		}
		served := make(chan *account)
		for _, a := range []*account{greedy, sibling, other} {
			go func() {
				if a.reserve(t.Context(), 2, time.Hour) == nil {
					served <- a
				}
			}()
			synctest.Wait()
		}
		for i, want := range []*account{other, sibling, greedy} {
			if greedy.release(2); <-served != want {
				t.Errorf("turn %d went to the wrong stream", i)
			}
		}
	})
}

func TestOneKeyCannotTakeMoreThanItsShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(10, 5, 3)
		first, second, other := b.open(atomicbcast.ClientKey{1}), b.open(atomicbcast.ClientKey{1}), b.open(atomicbcast.ClientKey{2})
		if err := first.reserve(t.Context(), 5, time.Second); err != nil {
			t.Fatal(err)
		}
		refused := make(chan error)
		go func() { refused <- second.reserve(t.Context(), 1, time.Minute) }()
		synctest.Wait()
		if err := other.reserve(t.Context(), 5, time.Second); err != nil {
			t.Errorf("another key waited behind it: %v", err)
		}
		if err := <-refused; !errors.Is(err, ErrOverloaded) {
			t.Errorf("got %v", err)
		}
		first.release(5)
		other.release(5)
		if b.free != 10 || len(b.keys)+len(b.waiting) != 0 {
			t.Errorf("the budget leaks: %+v", b)
		}
	})
}

func TestALongQueueShedsTheRichest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(10, 10, 1)
		greedy, newcomer := b.open(atomicbcast.ClientKey{1}), b.open(atomicbcast.ClientKey{2})
		if err := greedy.reserve(t.Context(), 10, time.Hour); err != nil {
			t.Fatal(err)
		}
		go func() {
			if err := greedy.reserve(t.Context(), 1, time.Hour); !errors.Is(err, ErrOverloaded) {
				t.Errorf("the greedy stream got %v", err)
			}
			greedy.release(10)
		}()
		synctest.Wait()
		if err := newcomer.reserve(t.Context(), 1, time.Minute); err != nil {
			t.Errorf("the newcomer got %v", err)
		}
	})
}

func FuzzRequest(f *testing.F) {
	envelope, _ := wire.Seal(&wire.ClientRequest{Call: &wire.ClientRequest_Read{Read: &wire.ReadRequest{From: 3}}}, []byte("body"))
	var seed bytes.Buffer
	_, _ = envelope.WriteTo(&seed)
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		_, body, err := decodeRequest(bytes.NewReader(b))
		if err == nil && (body < 0 || body > limit.BatchSize) {
			t.Fatalf("accepted a body of %d bytes", body)
		}
		if err != nil {
			if _, err := wire.Seal(refusalFor(err), nil); err != nil {
				t.Fatal(err)
			}
		}
	})
}
