package kset_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/translate/bg"
	"github.com/pawl-bft/pawl/translate/bg/kset"
)

func TestTooSmallKNamesTheBound(t *testing.T) {
	if _, err := kset.New(5, 1, 1); err == nil || !strings.Contains(err.Error(), "t < k") {
		t.Errorf("consensus with a crash gave %v", err)
	}
}

// The last simulator never starts, so it blocks no process.
func TestOverLibp2p(t *testing.T) {
	const processes, k = 6, 2
	algorithm, err := kset.New(processes, k, 1)
	if err != nil {
		t.Fatal(err)
	}
	for name, g := range map[string]bg.Group{"crash": {Simulators: 3, Faults: 1, Model: bg.Crash}, "byzantine": {Simulators: 4, Faults: 1}} {
		t.Run(name, func(t *testing.T) {
			var drivers []*driver.Driver[bg.Outcome]
			var inputs []string
			for i, o := range drivertest.Options(t, g.Simulators)[:g.Simulators-1] {
				g.Self, inputs = i+1, append(inputs, fmt.Sprint("input ", i+1))
				s, err := bg.NewSimulation(g, algorithm, []byte(inputs[i]))
				if err != nil {
					t.Fatal(err)
				}
				drivers = append(drivers, drivertest.Start(t, o, s))
			}
			decisions, values := map[int]string{}, map[string]bool{}
			for _, d := range drivers {
				for range processes {
					o := drivertest.Next(t, d)
					value := string(o.Value)
					if earlier, ok := decisions[o.Process]; (ok && earlier != value) || !slices.Contains(inputs, value) {
						t.Errorf("process %d decided %q, and elsewhere %q", o.Process, value, earlier)
					}
					decisions[o.Process], values[value] = value, true
				}
			}
			if len(decisions) != processes || len(values) > k {
				t.Errorf("the decisions are %v", decisions)
			}
		})
	}
}
