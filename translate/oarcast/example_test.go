package oarcast_test

import (
	"bytes"
	"context"
	"os"
	"regexp"
	"testing"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/translate/coan"
	"github.com/pawl-bft/pawl/translate/oarcast"
)

// barrier opens once a majority has arrived. It believes whatever it is told.
type barrier struct {
	members, arrived int
	here             bool
}

func (b *barrier) Handle(from int, _ []byte, send oarcast.Send) {
	if from != oarcast.Outside {
		if b.arrived++; b.arrived == b.members/2+1 {
			send(oarcast.Outside, []byte("open"))
		}
	} else if !b.here {
		b.here = true
		for to := 1; to <= b.members; to++ {
			send(to, []byte("arrived"))
		}
	}
}

func arrive(ctx context.Context, g broadcast.Group, o driver.Options) (*driver.Driver[[]byte], error) {
	b, err := coan.ThreeStep(g) // or oarcast.New, or broadcast.OverWormholes
	if err != nil {
		return nil, err
	}
	m, err := oarcast.Translate(oarcast.System{
		Actor: func(int) oarcast.Actor { return &barrier{members: g.Members} },
		Valid: func(_ int, input []byte) bool { return string(input) == "arrive" },
	}, b)
	if err != nil {
		return nil, err
	}
	if err := m.Submit([]byte("arrive")); err != nil {
		return nil, err
	}
	return driver.Start(ctx, o, m) // its Next returns "open"
}

func TestExampleRuns(t *testing.T) {
	var drivers []*driver.Driver[[]byte]
	for i, o := range drivertest.Options(t, 4)[:3] {
		d, err := arrive(t.Context(), broadcast.Group{Self: i + 1, Members: 4, Faults: 1}, o)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = d.Close() })
		drivers = append(drivers, d)
	}
	for _, d := range drivers {
		if got := drivertest.Next(t, d); string(got) != "open" {
			t.Errorf("the output is %q", got)
		}
	}
}

func TestExampleIsTheDocumentedOne(t *testing.T) {
	page, err := os.ReadFile("../../docs/family.md")
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile("example_test.go")
	if err != nil {
		t.Fatal(err)
	}
	block := regexp.MustCompile("(?s)```go\n(// barrier .*?)```").FindSubmatch(page)
	if block == nil || !bytes.Contains(source, block[1]) {
		t.Error("the barrier in docs/family.md differs from the one in this file")
	}
}
