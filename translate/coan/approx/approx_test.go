package approx

import (
	"math"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/translate/coan"
)

func TestRefusals(t *testing.T) {
	refusal := func(_ Protocol, err error) error { return err }
	for want, err := range map[string]error{
		"3t+1 = 4":       refusal(New(3, 1, 1)),
		"2t+1 = 5":       refusal(Within(4, 2, 1, 0, 1)),
		"epsilon is 0":   refusal(New(4, 1, 0)),
		"epsilon is NaN": refusal(New(4, 1, math.NaN())),
		"-1 faults":      refusal(New(4, -1, 1)),
		"1 to 0":         refusal(Within(3, 1, 1, 1, 0)),
		"0 to +Inf":      refusal(Within(3, 1, 1, 0, math.Inf(1))),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
}

func TestCompileRefusesWhatDoesNotFit(t *testing.T) {
	b, _ := coan.ThreeStep(broadcast.Group{Self: 1, Members: 4, Faults: 1})
	five, _ := New(5, 1, 1)
	if _, err := coan.Compile(five, b, Encode(1)); err == nil || !strings.Contains(err.Error(), "for 5 members") {
		t.Errorf("a protocol for another group: %v", err)
	}
	four, _ := New(4, 1, 1)
	if _, err := coan.Compile(four, b, Encode(math.NaN())); err == nil {
		t.Error("NaN was taken as the own reading")
	}
}

func TestWidestRangeFitsTheCompiler(t *testing.T) {
	p, err := Within(3, 1, math.SmallestNonzeroFloat64, -math.MaxFloat64, math.MaxFloat64)
	if err != nil || p.rounds < 2098 || p.rounds >= coan.MaxRounds {
		t.Errorf("%d rounds, %v", p.rounds, err)
	}
}

// Whatever passes Start leaves every later state finite and inside the sample.
func FuzzReadings(f *testing.F) {
	for _, v := range []float64{0.1, math.MaxFloat64, -math.MaxFloat64, math.SmallestNonzeroFloat64, math.NaN(), math.Inf(-1)} {
		f.Add(Encode(v), Encode(v), Encode(math.MaxFloat64))
	}
	p, _ := New(4, 1, 1e-9)
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		var heard []coan.Heard[State]
		low, high := math.MaxFloat64, -math.MaxFloat64
		for i, input := range [][]byte{a, b, c} {
			state, ok := p.Start(i+1, input)
			if !ok {
				return
			}
			heard, low, high = append(heard, coan.Heard[State]{Member: i + 1, State: state}), min(low, state.Value), max(high, state.Value)
		}
		for round := 1; round <= 3; round++ {
			next := p.Next(1, round, heard)
			if !(low <= next.Value && next.Value <= high) || math.IsInf(next.Value, 0) || next.Rounds >= coan.MaxRounds {
				t.Fatalf("round %d makes %+v of %+v", round, next, heard)
			}
			heard[0].State.Rounds = next.Rounds
		}
	})
}
