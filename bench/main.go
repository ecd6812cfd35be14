// Command bench measures Pawl, CometBFT and hashicorp/raft in one run, and judges
// the results. "make bench" builds and runs it; docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pawl-bft/pawl/bench/internal/report"
	"github.com/pawl-bft/pawl/internal/cli/tune"
)

type settings struct {
	only                *regexp.Regexp
	windows             []int
	repeats             int
	warmUp, duration    time.Duration
	bin, data, profiles string
	results, docs       string
	list, merge, reuse  bool
}

func main() {
	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	tune.Collector()
	err := run(ctx, parseFlags())
	stop()
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

func parseFlags() *settings {
	o := &settings{windows: []int{256, 2048, 8192, 32768, 40960, 49152, 57344, 65536}}
	flag.Func("only", "measure only the cases whose names match this `regexp`", func(text string) (err error) {
		o.only, err = regexp.Compile(text)
		return err
	})
	flag.Func("windows", "the `numbers` of messages in flight in Pawl's sweep, with commas", func(text string) error {
		o.windows = nil
		for word := range strings.SplitSeq(text, ",") {
			window, err := strconv.Atoi(word)
			if err != nil || window < 1 {
				return fmt.Errorf("%q is not a positive number", word)
			}
			o.windows = append(o.windows, window)
		}
		return nil
	})
	flag.BoolVar(&o.list, "list", false, "print the cases' names and measure nothing")
	flag.IntVar(&o.repeats, "repeats", 3, "how often to measure each case")
	flag.DurationVar(&o.duration, "duration", 2500*time.Millisecond, "how long to measure a case; CometBFT and slowed clusters take longer")
	flag.DurationVar(&o.warmUp, "warm-up", 3*time.Second, "how long to send before measuring")
	flag.StringVar(&o.bin, "bin", "bin", "the `folder` with the programs pawl, profiled, raft and cometbft")
	flag.StringVar(&o.data, "data", os.TempDir(), "the `folder` in which clusters keep their data, on the disk to be measured")
	flag.StringVar(&o.profiles, "profiles", "", "write profiles of Pawl's nodes and load to this `folder`, and save no results")
	flag.StringVar(&o.results, "results", "bench/results.json", "the `file` of results, which a whole run replaces")
	flag.StringVar(&o.docs, "docs", "docs/performance.md", "the `page` whose tables and plot follow the saved results, or empty for none")
	flag.BoolVar(&o.merge, "merge", false, "save a partial run into the results, replacing the cases that it measured")
	flag.BoolVar(&o.reuse, "report", false, "measure nothing, and report on the saved results")
	flag.Parse()
	if flag.NArg() > 0 || o.repeats < 1 || o.duration <= 0 || o.warmUp < 0 || (o.merge && o.profiles != "") {
		log.Print("bench: give no arguments, a positive -repeats and -duration, and not both -merge and -profiles")
		os.Exit(2)
	}
	return o
}

func run(ctx context.Context, o *settings) error {
	chosen := slices.DeleteFunc(trials(o.windows), func(t trial) bool {
		return o.only != nil && !slices.ContainsFunc(t.cases, func(c report.Case) bool { return o.only.MatchString(c.Slug()) })
	})
	if len(chosen) == 0 {
		return fmt.Errorf("no case matches %q; -list names them", o.only)
	}
	if o.list {
		listed := map[string]bool{}
		for _, t := range chosen {
			for _, c := range t.cases {
				if !listed[c.Slug()] {
					listed[c.Slug()] = true
					fmt.Println(c.Slug())
				}
			}
		}
		return nil
	}
	var results report.Results
	var err error
	if o.merge || o.reuse {
		if results, err = report.Load(o.results); err != nil {
			return err
		}
	}
	if !o.reuse {
		fresh, err := measure(ctx, o, chosen)
		if err != nil {
			return err
		}
		results.Merge(fresh)
	}
	fmt.Print(results.Tables())
	if o.merge || o.reuse || (o.only == nil && o.profiles == "") {
		if err := results.Save(o.results); err != nil {
			return err
		}
		if o.docs != "" {
			if err := results.Publish(o.docs); err != nil {
				return err
			}
		}
	}
	if results.Failed() {
		return errors.New("a target was missed, or a trial failed")
	}
	return nil
}

// measure goes through all trials before it repeats any, so that a bad minute
// costs each case one sample and no case all.
func measure(ctx context.Context, o *settings, chosen []trial) (report.Results, error) {
	results := report.Results{Runs: []report.Run{describeRun(o)}}
	if err := checkDisk(o.data); err != nil {
		return results, err
	}
	if o.profiles != "" {
		if err := os.MkdirAll(o.profiles, 0o755); err != nil {
			return results, err
		}
	}
	began := time.Now()
	for repeat := 1; repeat <= o.repeats; repeat++ {
		for _, t := range chosen {
			samples, err := try(ctx, o, t)
			if ctx.Err() != nil {
				return results, errors.New("interrupted; nothing was saved")
			}
			for i, c := range t.cases {
				var sample report.Sample
				if err != nil {
					sample.Error = err.Error()
				} else {
					sample = samples[i]
				}
				results.Add(c, sample)
				log.Printf("%4.0fs %d/%d %-56s %v", time.Since(began).Seconds(), repeat, o.repeats, c.Slug(), sample)
			}
		}
	}
	return results, nil
}
