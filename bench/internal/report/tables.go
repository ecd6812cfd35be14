package report

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	beginMarker = "<!-- results: written by make bench -->\n"
	endMarker   = "<!-- end of results -->\n"
	plotName    = "performance.svg"
)

type column struct {
	title string
	cell  func(Series) string
}

func figure(title string, of statistic) column {
	return column{title, func(s Series) string { return number(of(s)) }}
}

func rateRange(s Series) string {
	if s.failed() {
		return "**a trial failed**"
	} else if slices.ContainsFunc(s.Samples, func(sample Sample) bool { return sample.Refused }) {
		return "refused as overload"
	}
	return number(lowest(rate)(s)) + " to " + number(highest(rate)(s))
}

// Tables returns the verdicts and all figures in Markdown.
func (r *Results) Tables() string {
	var b strings.Builder
	repeats := selection(r.Series).least(func(s Series) float64 { return float64(len(s.Samples)) })
	if len(r.Runs) > 1 {
		b.WriteString("These figures are merged from several runs, so a ratio may compare two of them.\n")
	}
	for _, run := range r.Runs {
		fmt.Fprintf(&b, "Measured on %s, on %s, for at least %s a sample.\n", run.Began.Format(time.DateOnly), run.Machine, run.Duration)
	}
	fmt.Fprintf(&b, "Samples of each case: at least %s. Pauses and memory are the worst of them, and other figures their median.\n", number(repeats))

	b.WriteString("\n| Target | Measured | Wanted | Verdict |\n|---|--:|---|---|\n")
	for _, t := range r.targets() {
		fmt.Fprintf(&b, "| %s | %s | %s %s | %s |\n", t.name, number(t.measured), t.bound, number(t.limit), t.verdict())
	}

	paused, peak, bytes := figure("Longest pause, ms", highest(pause)), figure("Peak MiB", highest(memory)), figure("Bytes received per payload byte", median(received))
	r.table(&b, Throughput, "Throughput")
	r.table(&b, Lone, "A lone message")
	r.table(&b, Chip, "100 ms added to every signature", paused, peak)
	r.table(&b, SlowChip, "600 ms added to every signature", paused, peak)
	r.table(&b, Clients, "Many one-at-a-time clients", peak)
	r.table(&b, Kill, "A node is killed", paused, peak)
	r.table(&b, SlowMember, "One member is just in time", paused, peak)
	r.table(&b, Overload, "Overload", peak, figure("Modest client's p50, ms", median(modest(p50))), figure("Its p99, ms", median(modest(p99))))
	r.table(&b, Members, "More members", peak, bytes)
	r.table(&b, Sizes, "Other message sizes", peak, bytes)
	return b.String()
}

func (r *Results) table(b *strings.Builder, scenario Scenario, title string, extra ...column) {
	rows := selection(r.Series).where(func(s Series) bool { return s.Scenario == scenario })
	if len(rows) == 0 {
		return
	}
	columns := append([]column{
		{"In flight", func(s Series) string { return fmt.Sprint(s.InFlight) }},
		figure("Messages/s", median(rate)), {"Range", rateRange}, figure("p50, ms", median(p50)), figure("p99, ms", median(p99)),
	}, extra...)
	fmt.Fprintf(b, "\n### %s\n\n| Case |", title)
	for _, c := range columns {
		fmt.Fprintf(b, " %s |", c.title)
	}
	fmt.Fprintf(b, "\n|---|%s\n", strings.Repeat("--:|", len(columns)))
	for _, s := range rows {
		fmt.Fprintf(b, "| %s |", s.label())
		for _, c := range columns {
			fmt.Fprintf(b, " %s |", c.cell(s))
		}
		b.WriteString("\n")
	}
}

func (c Case) label() string { return string(c.System) + ", " + c.Variant }

// Publish rewrites the part of a page between its markers, and the plot beside it.
func (r *Results) Publish(page string) error {
	text, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(text), beginMarker)
	_, after, found := strings.Cut(rest, endMarker)
	if !found {
		return fmt.Errorf("%s has no place for the results; add the lines %q and %q", page, beginMarker, endMarker)
	}
	section := r.Tables()
	if plot := r.plot(); plot != "" {
		if err := os.WriteFile(filepath.Join(filepath.Dir(page), plotName), []byte(plot), 0o644); err != nil {
			return err
		}
		section = fmt.Sprintf("![p99 latency against throughput](%s)\n\n%s", plotName, section)
	}
	return os.WriteFile(page, []byte(before+beginMarker+"\n"+section+"\n"+endMarker+after), 0o644)
}
