package report

import (
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// The plot's size, and the edges of its axes.
const (
	width, height            = 850, 420
	left, right, top, bottom = 70.0, 620.0, 20.0, 360.0
)

// The colours stay apart for colour-blind readers.
var colours = map[System]string{Pawl: "#0072b2", CometBFT: "#d55e00", Raft: "#009e73"}

// plot draws p99 on a logarithmic axis against throughput, as SVG. A line joins
// the windows of one variant. With nothing to draw it returns nothing.
func (r *Results) plot() string {
	points := selection(r.Series).where(func(s Series) bool { return s.Scenario == Throughput && median(rate)(s) > 0 && median(p99)(s) > 0 })
	if len(points) == 0 {
		return ""
	}
	slices.SortFunc(points, func(a, b Series) int {
		return cmp.Or(cmp.Compare(a.label(), b.label()), cmp.Compare(a.InFlight, b.InFlight))
	})
	fastest := points.most(median(rate))
	step := math.Pow(10, math.Floor(math.Log10(fastest)))
	if fastest/step < 3 {
		step /= 2
	}
	steps := math.Ceil(fastest / step)
	low, high := math.Floor(math.Log10(points.least(median(p99)))), math.Floor(math.Log10(points.most(median(p99))))+1
	x := func(rate float64) float64 { return left + (right-left)*rate/(steps*step) }
	y := func(ms float64) float64 { return bottom - (bottom-top)*(math.Log10(ms)-low)/(high-low) }

	var b strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	text := func(x, y float64, anchor, words string) {
		draw(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, html.EscapeString(words))
	}
	draw(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13">`, width, height)
	draw(`<rect width="100%%" height="100%%" fill="white"/>`)
	for i := 0.0; i <= steps; i++ {
		draw(`<path d="M%.1f %.1fV%.1f" stroke="#ddd"/>`, x(i*step), top, bottom)
		text(x(i*step), bottom+18, "middle", number(i*step))
	}
	for power := low; power <= high; power++ {
		ms := math.Pow(10, power)
		draw(`<path d="M%.1f %.1fH%.1f" stroke="#ddd"/>`, left, y(ms), right)
		text(left-8, y(ms)+4, "end", number(ms))
	}
	text((left+right)/2, height-15, "middle", "Messages of 256 bytes a second")
	draw(`<text transform="translate(18 %.1f) rotate(-90)" text-anchor="middle">p99 latency, ms</text>`, (top+bottom)/2)

	patterns, drawn := []string{"none", "7 4", "2 3"}, map[System]int{}
	for legend := top + 15; len(points) > 0; legend += 24 {
		first := points[0]
		line := points.where(func(s Series) bool { return s.label() == first.label() })
		points = points[len(line):]
		colour, dashes := colours[first.System], patterns[drawn[first.System]%len(patterns)]
		drawn[first.System]++
		var path []string
		for _, s := range line {
			px, py := x(median(rate)(s)), y(median(p99)(s))
			path = append(path, fmt.Sprintf("%.1f %.1f", px, py))
			draw(`<circle cx="%.1f" cy="%.1f" r="4" fill="%s"><title>%d in flight</title></circle>`, px, py, colour, s.InFlight)
		}
		draw(`<path d="M%sM%.1f %.1fh28" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`, strings.Join(path, "L"), right+15, legend, colour, dashes)
		text(right+50, legend+4, "start", first.label())
	}
	draw(`</svg>`)
	return b.String()
}
