package oarcast_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/translate/internal/translatetest"
	"github.com/pawl-bft/pawl/translate/oarcast"
	"github.com/pawl-bft/pawl/translate/oarcast/vr"
)

func TestARcastOverLibp2p(t *testing.T) {
	var drivers []*driver.Driver[oarcast.Delivery]
	for i, m := range translatetest.Signers(t, 3)[:2] {
		a, err := oarcast.NewARcast(m.Signed)
		if err != nil {
			t.Fatal(err)
		}
		if err := a.Submit(fmt.Appendf(nil, "from %d", i+1)); err != nil {
			t.Fatal(err)
		}
		drivers = append(drivers, drivertest.Start(t, m.Options, a))
	}
	for _, d := range drivers {
		first, second := drivertest.Next(t, d), drivertest.Next(t, d)
		for _, got := range []oarcast.Delivery{first, second} {
			if string(got.Message) != fmt.Sprintf("from %d", got.Sender) || first.Sender == second.Sender {
				t.Errorf("delivered %+v and %+v", first, second)
			}
		}
	}
}

func TestVRChangesViewOverLibp2p(t *testing.T) {
	for name, group := range map[string]func(*testing.T) []translatetest.Member{
		"OARcast": translatetest.OARcast, "wormholes": translatetest.Wormholes,
	} {
		t.Run(name, func(t *testing.T) {
			members := group(t)
			system := oarcast.System{
				Actor: func(member int) oarcast.Actor { return vr.New(member, len(members)) },
				Valid: vr.Valid(func([]byte) bool { return true }),
			}
			var running []replica
			for _, m := range members {
				machine, err := oarcast.Translate(system, m.Broadcast)
				if err != nil {
					t.Fatal(err)
				}
				running = append(running, replica{machine, drivertest.Start(t, m.Options, machine)})
			}
			order(t, running, "a", "b", "c")
			// No replica has had a tick, so member 1 is still the primary.
			if err := running[0].driver.Close(); err != nil {
				t.Fatal(err)
			}
			for _, r := range running[1:] {
				go func() {
					for range time.Tick(50 * time.Millisecond) {
						if r.driver.Do(t.Context(), func() error { return r.machine.Submit(vr.Tick()) }) != nil {
							return
						}
					}
				}()
			}
			order(t, running[1:], "d", "e")
		})
	}
}

type replica struct {
	machine *oarcast.Machine
	driver  *driver.Driver[[]byte]
}

// order gives the requests to every replica, and wants them all back in one order.
func order(t *testing.T, replicas []replica, requests ...string) {
	t.Helper()
	for i, r := range replicas {
		for j := range requests {
			input := vr.Request([]byte(requests[(i+j)%len(requests)]))
			if err := r.driver.Do(t.Context(), func() error { return r.machine.Submit(input) }); err != nil {
				t.Fatal(err)
			}
		}
	}
	var first []string
	for _, r := range replicas {
		var got []string
		for range requests {
			got = append(got, string(drivertest.Next(t, r.driver)))
		}
		if first == nil {
			first = got
		}
		if !slices.Equal(got, first) || !slices.Equal(slices.Sorted(slices.Values(got)), requests) {
			t.Fatalf("one replica executed %q and another %q, of %q", first, got, requests)
		}
	}
}
