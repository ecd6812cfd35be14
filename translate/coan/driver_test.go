package coan_test

import (
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/translate/coan"
	"github.com/pawl-bft/pawl/translate/coan/approx"
	"github.com/pawl-bft/pawl/translate/internal/translatetest"
)

// Member 1 reports a price far from the others'.
func TestApproxOverLibp2p(t *testing.T) {
	const epsilon = 0.001
	prices := []float64{900, 101.5, 99.25, 100, 102}
	for name, group := range map[string]func(*testing.T) []translatetest.Member{
		"two steps": translatetest.TwoStep, "three steps": translatetest.ThreeStep, "wormholes": translatetest.Wormholes,
	} {
		t.Run(name, func(t *testing.T) {
			members := group(t)
			n := len(members)
			protocol, err := approx.New(n, 1, epsilon)
			bounds := prices[1:n]
			if n == 3 {
				protocol, err = approx.Within(n, 1, epsilon, 0, 1000)
				bounds = prices[:n]
			}
			if err != nil {
				t.Fatal(err)
			}
			var drivers []*driver.Driver[[]byte]
			for i, m := range members {
				machine, err := coan.Compile(protocol, m.Broadcast, approx.Encode(prices[i]))
				if err != nil {
					t.Fatal(err)
				}
				drivers = append(drivers, drivertest.Start(t, m.Options, machine))
			}
			var decisions []float64
			for _, d := range drivers {
				v, err := approx.Decode(drivertest.Next(t, d))
				if err != nil {
					t.Fatal(err)
				}
				decisions = append(decisions, v)
			}
			low, high := slices.Min(decisions), slices.Max(decisions)
			if !(high-low <= epsilon && slices.Min(bounds) <= low && high <= slices.Max(bounds)) {
				t.Errorf("the decisions are %v", decisions)
			}
		})
	}
}
