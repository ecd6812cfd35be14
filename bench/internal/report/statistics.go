package report

import (
	"math"
	"slices"
	"strconv"
)

// metric picks one figure from a sample. NaN stands for a figure that is not
// there, and spreads to whatever is derived from it.
type metric func(Sample) float64

func rate(s Sample) float64     { return s.MessagesPerSecond }
func p50(s Sample) float64      { return s.P50 }
func p99(s Sample) float64      { return s.P99 }
func pause(s Sample) float64    { return s.LongestPause }
func memory(s Sample) float64   { return s.PeakMiB }
func received(s Sample) float64 { return s.Received }

func modest(m metric) metric {
	return func(s Sample) float64 {
		if s.Modest == nil {
			return math.NaN()
		}
		return m(Sample{Result: *s.Modest})
	}
}

func (s Series) failed() bool {
	return slices.ContainsFunc(s.Samples, func(sample Sample) bool { return sample.Error != "" })
}

// sorted has no figures if any repeat failed, as the rest would flatter.
func (s Series) sorted(m metric) []float64 {
	if len(s.Samples) == 0 || s.failed() {
		return []float64{math.NaN()}
	}
	var values []float64
	for _, sample := range s.Samples {
		values = append(values, m(sample))
	}
	slices.Sort(values)
	return values
}

// statistic sums a series up in one figure.
type statistic func(Series) float64

func median(m metric) statistic {
	return func(s Series) float64 {
		v := s.sorted(m)
		return (v[(len(v)-1)/2] + v[len(v)/2]) / 2
	}
}

func lowest(m metric) statistic  { return func(s Series) float64 { return slices.Min(s.sorted(m)) } }
func highest(m metric) statistic { return func(s Series) float64 { return slices.Max(s.sorted(m)) } }

type selection []Series

func (r *Results) pick(system System, scenarios ...Scenario) selection {
	return selection(r.Series).where(func(s Series) bool { return s.System == system && slices.Contains(scenarios, s.Scenario) })
}

func (all selection) where(keep func(Series) bool) selection {
	return slices.DeleteFunc(slices.Clone(all), func(s Series) bool { return !keep(s) })
}

func (all selection) variant(name string) selection {
	return all.where(func(s Series) bool { return s.Variant == name })
}

func (all selection) most(of statistic) float64 {
	if len(all) == 0 {
		return math.NaN()
	}
	most := math.Inf(-1)
	for _, s := range all {
		most = max(most, of(s))
	}
	return most
}

func (all selection) least(of statistic) float64 {
	return -all.most(func(s Series) float64 { return -of(s) })
}

// number writes three significant digits, which is more than a repeat reproduces.
func number(v float64) string {
	if math.IsNaN(v) || math.IsInf(v, 0) {
		return "-"
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
	text := strconv.FormatFloat(rounded, 'f', -1, 64)
	for i := len(text) - 3; rounded >= 1000 && i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
