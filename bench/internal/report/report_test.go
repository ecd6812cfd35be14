package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cli/load"
)

func sample(rate, p99, pause float64) Sample {
	return Sample{Result: load.Result{MessagesPerSecond: rate, P99: p99, LongestPause: pause}}
}

func example() Results {
	return Results{Runs: []Run{{Machine: "a machine"}}, Series: []Series{
		{Case{Throughput, Pawl, "defaults", 10}, []Sample{sample(900, 20, 0), sample(300, 20, 0), sample(100, 900, 0)}},
		{Case{Throughput, Pawl, "defaults", 20}, []Sample{sample(800, 250, 0)}},
		{Case{Throughput, CometBFT, "packed", 10}, []Sample{sample(40, 900, 0), sample(60, 900, 0)}},
		{Case{Throughput, Raft, "packed", 10}, []Sample{sample(400, 5, 0)}},
		{Case{Throughput, Raft, "unpacked", 10}, []Sample{sample(600, 999, 0)}},
		{Case{Kill, Pawl, "first", 10}, []Sample{sample(270, 1, 10), sample(270, 1, 1200), sample(270, 1, 10)}},
		{Case{Kill, Pawl, "second", 10}, []Sample{sample(240, 1, 10)}},
		{Case{Clients, Pawl, "many", 10}, []Sample{sample(9000, 1, 1), sample(9000, 1, 1), {Error: "broken"}}},
	}}
}

func expect(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
}

func TestVerdicts(t *testing.T) {
	r := example()
	expect(t, r.Tables(),
		// Pawl's faster window is too slow to count, while a peer's best may be as slow as it likes.
		"CometBFT's best | 6 | at least 5 | pass |",
		"Raft's best | 0.5 | at least 0.6 | **FAIL** |",
		"longest pause, ms | 1,200 | at most 1,000 | **FAIL** |",
		"down: least share of throughput | 0.8 | at least 0.7 | pass |",
		"p50 over CometBFT's | - | at most 0.333 | not measured |",
		"messages/s | - | at least 5,000 | not measured |",
		"| Pawl, many | 10 | - | **a trial failed** |",
		"| Pawl, defaults | 10 | 300 | 100 to 900 |",
	)
	for name, c := range map[string]struct {
		series []Series
		failed bool
	}{"met": {r.Series[:4], false}, "missed": {r.Series[:5], true}, "broken": {r.Series[7:], true}, "never prompt": {r.Series[1:3], true}} {
		if got := (&Results{Series: c.series}).Failed(); got != c.failed {
			t.Errorf("%s: Failed is %v", name, got)
		}
	}
}

func TestMergeReplacesOnlyWhatWasMeasured(t *testing.T) {
	path, saved := filepath.Join(t.TempDir(), "results.json"), example()
	if err := saved.Save(path); err != nil {
		t.Fatal(err)
	}
	r, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	fresh := Results{Runs: []Run{{}}}
	fresh.Add(saved.Series[0].Case, sample(500, 1, 0))
	r.Merge(fresh)
	if want := append(fresh.Series, saved.Series[1:]...); !reflect.DeepEqual(r.Series, want) {
		t.Errorf("got %+v", r.Series)
	}
	expect(t, r.Tables(), "merged from several runs")
}

func TestPublishKeepsTheRestOfThePage(t *testing.T) {
	r, page := example(), filepath.Join(t.TempDir(), "page.md")
	publish := func(text string) (string, error) {
		if err := os.WriteFile(page, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		err := r.Publish(page)
		written, _ := os.ReadFile(page)
		return string(written), err
	}
	if text, err := publish("no markers\n"); err == nil || text != "no markers\n" {
		t.Fatalf("got %q, %v", text, err)
	}
	text, err := publish("before\n" + beginMarker + "stale\n" + endMarker + "after\n")
	if again, _ := publish(text); err != nil || again != text || strings.Contains(text, "stale") {
		t.Fatalf("%v\n%s\n%s", err, text, again)
	}
	expect(t, text, "before\n"+beginMarker, plotName, r.Tables(), endMarker+"after\n")

	svg, _ := os.ReadFile(filepath.Join(filepath.Dir(page), plotName))
	var plot struct {
		Points []struct {
			X float64 `xml:"cx,attr"`
			Y float64 `xml:"cy,attr"`
		} `xml:"circle"`
	}
	if err := xml.Unmarshal(svg, &plot); err != nil || len(plot.Points) != 5 {
		t.Fatalf("%v\n%s", err, svg)
	}
	for _, p := range plot.Points {
		if !(p.X >= left && p.X <= right && p.Y >= top && p.Y <= bottom) {
			t.Errorf("%+v is off the axes", p)
		}
	}
}

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.64321: "0.643", 999.9: "1,000", 161499: "161,000", 1234567: "1,230,000"} {
		if got := number(v); got != want {
			t.Errorf("%v is written %s, want %s", v, got, want)
		}
	}
}
