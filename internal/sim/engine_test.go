package sim

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/wormhole"
)

func scenario(play func(*World)) Scenario {
	return Scenario{Name: "test", Adversaries: []string{Honest, "mute"}, MinNodes: 1, Play: play}
}

func TestLinksKeepTheirPromises(t *testing.T) {
	const sent = 200
	for links, want := range map[Links]struct{ loses, repeats, reorders bool }{
		Lossy:    {true, true, true},
		Reliable: {reorders: true},
		Ordered:  {},
	} {
		got := want
		got.loses, got.repeats, got.reorders = false, false, false
		for seed := range uint64(40) {
			r := scenario(func(w *World) {
				w.StormFor(time.Second)
				var arrived []int
				net := NewNetwork(w, links, strconv.Itoa, func(_, _, m int) { arrived = append(arrived, m) })
				burst := func() {
					arrived = nil
					for i := range sent {
						w.After(time.Duration(i)*time.Millisecond, func() { net.Send(1, 2, i) })
					}
				}
				burst()
				w.RunFor(w.Storm() + Latency)
				distinct := len(slices.Compact(slices.Sorted(slices.Values(arrived))))
				got.loses = got.loses || distinct < sent
				got.repeats = got.repeats || distinct < len(arrived)
				got.reorders = got.reorders || !slices.IsSorted(arrived)

				burst()
				w.RunFor(sent*time.Millisecond + Latency)
				if len(arrived) != sent || !slices.IsSorted(arrived) {
					w.Fail("calm", "%v arrived", arrived)
				}
			}).Run(Case{Seed: seed})
			if r.Violation != nil {
				t.Fatalf("links %d, seed %d: %v", links, seed, r.Violation)
			}
		}
		if got != want {
			t.Errorf("links %d: got %+v, want %+v", links, got, want)
		}
	}
}

func TestWormholeGivesNoMarkTwoSuccessors(t *testing.T) {
	for _, journal := range []bool{false, true} {
		r := scenario(func(w *World) {
			h, this, that := w.NewWormhole(journal), wormhole.Digest{1}, wormhole.Digest{2}
			first, err := h.Certify(h.Origin(), this)
			if err != nil || first.Before() != h.Origin() || first.After(this) != h.At() {
				t.Errorf("journal %v: the first certificate is %+v, %v", journal, first, err)
			}
			if h.Verify(this, first) != nil || h.Verify(that, first) == nil {
				t.Errorf("journal %v: the certificate is not bound to its digest", journal)
			}
			if _, err := h.Certify(h.Origin(), that); !errors.Is(err, wormhole.ErrDiverged) {
				t.Errorf("journal %v: a second successor gave %v", journal, err)
			}
			again, err := h.Certify(h.Origin(), this)
			if (err == nil) != journal || (journal && again.ID <= first.ID) {
				t.Errorf("journal %v: repeating gave %+v, %v", journal, again, err)
			}
		}).Run(Case{})
		if r.Violation != nil {
			t.Error(r.Violation)
		}
	}
}

func TestPanicsAndEndlessRunsAreViolations(t *testing.T) {
	for property, play := range map[string]func(*World){
		"no panic": func(w *World) { _ = make([]int, w.Nodes)[w.Nodes] },
		"progress": func(w *World) {
			var spin func()
			spin = func() { w.After(0, spin) }
			spin()
			w.RunFor(time.Second)
		},
	} {
		if v := scenario(play).Run(Case{}).Violation; v == nil || v.Property != property {
			t.Errorf("got %v, want a violation of %s", v, property)
		}
	}
}

func TestSweepCoversEverySizeWithEveryAdversary(t *testing.T) {
	sum := scenario(func(w *World) { w.Count(w.Adversary + strconv.Itoa(w.Nodes)) }).Sweep(t.Context(), Case{Seed: 5}, 8)
	if sum.Runs != 8 || len(sum.Counts) != 8 {
		t.Errorf("%d runs reached:\n%v", sum.Runs, sum.Counts)
	}
}

func TestMermaidKeepsTextAsText(t *testing.T) {
	got := scenario(func(w *World) {
		net := NewNetwork(w, Ordered, func(m string) string { return m }, func(_, to int, _ string) { w.Note(to, "done") })
		w.Name(2, "a client")
		net.Send(1, 2, "a;b\n<#>")
		w.RunFor(Latency)
	}).Trace(Case{}).Trace.Mermaid()
	for _, want := range []string{"participant p1 as member 1\n", "p2 as a client\n", "p1->>p2: ", " a#59;b#10;#60;#35;#62;\n", "Note over p2: "} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
}
