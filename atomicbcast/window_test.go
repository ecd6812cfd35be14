package atomicbcast

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

var smallest = Window{Weight: minWindowWeight, Frames: minWindowFrames}

func newSmallFixture(t *testing.T) *fixture {
	t.Helper()
	f := newFixture(t)
	f.window = smallest
	f.restart(nil)
	return f
}

func TestDefaultWindowIsTheProtocols(t *testing.T) {
	want := bounds{
		Window:     Window{Weight: 48 << 20, Frames: 1 << 14},
		workFrames: 1024, paceStep: 50 * time.Millisecond,
		queueWeight: limit.WindowWeight + limit.FrameSize, minShare: 2 * limit.BatchSize,
		modestWeight: 512 << 10, reserve: 1 << 20,
	}
	if got := newFixture(t).bounds; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if heaviest := limit.BatchSize + limit.BatchOverhead + limit.BatchMessages*limit.MessageOverhead; heaviest > want.minShare {
		t.Errorf("Submit would refuse a valid batch of weight %d", heaviest)
	}
}

func TestSenselessWindowIsRefused(t *testing.T) {
	for _, w := range []Window{
		{Weight: -1}, {Weight: minWindowWeight - 1}, {Weight: limit.WindowWeight + 1},
		{Frames: -1}, {Frames: minWindowFrames - 1}, {Frames: limit.WindowFrames + 1},
	} {
		cfg := testConfig()
		cfg.Window = w
		if _, err := New(cfg, nil); err == nil {
			t.Errorf("%+v was accepted", w)
		}
	}
}

func TestSmallWindowStopsAStream(t *testing.T) {
	f := newSmallFixture(t)
	short := batch(t, header(1, 0), "a")
	weightless := NewPayload(nil, []Motion{{Epoch: 1, Topic: Topic{BO, "of another epoch"}, Message: vote(0, 1, nil).Message}}, nil).Bytes()
	for range smallest.Frames + 2 {
		f.carry(1, short)
		f.write(2, weightless)
	}
	if got, want := len(f.streams[0].frames), smallest.Weight/short.weight()+1; got != want {
		t.Errorf("%d frames with batches were read, want %d", got, want)
	}
	if got := len(f.streams[1].frames); got != smallest.Frames {
		t.Errorf("%d weightless frames were read, want %d", got, smallest.Frames)
	}
}

func TestSmallWindowOrdersAllThatSubmitAccepts(t *testing.T) {
	f := newSmallFixture(t)
	if err := f.Submit(batch(t, header(2, 0), strings.Repeat("x", smallest.Weight/2))); err == nil || errors.Is(err, ErrOverloaded) {
		t.Errorf("a batch that can never be sent: %v", err)
	}
	const total = 40
	sizes := []int{1, 5 << 10, 100}
	var submitted, ordered uint64
	overloaded := false
	for ordered < total {
		for submitted < total {
			err := f.Submit(batch(t, header(1, submitted), strings.Repeat("x", sizes[submitted%3])))
			if errors.Is(err, ErrOverloaded) {
				overloaded = true
				break
			} else if err != nil {
				t.Fatal(err)
			}
			submitted++
		}
		f.now = f.now.Add(time.Minute)
		e := f.step(true)
		if e.Draft == nil || len(e.Draft.Payload.Batches()) == 0 {
			t.Fatalf("no batch is sent after %d were ordered", ordered)
		}
		f.carry(3, e.Draft.Payload.Batches()...)
		if f.self.weight > smallest.Weight {
			t.Fatalf("the own stream holds %d, so nobody reads its next vote", f.self.weight)
		}
		f.order()
		ordered += uint64(len(f.verdicts()))
	}
	if !overloaded {
		t.Error("the queue never filled")
	}
}
