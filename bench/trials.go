package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/bench/internal/peer"
	"github.com/pawl-bft/pawl/bench/internal/proxy"
	"github.com/pawl-bft/pawl/bench/internal/report"
	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cli/load"
)

const (
	messageSize = 256
	// modestRate is what a modest client asks for, in messages a second.
	modestRate = 100
)

// trial starts one fresh cluster, and returns a sample for each of its cases.
type trial struct {
	cases []report.Case
	run   func(context.Context, *site) ([]report.Sample, error)
}

// demand is the load on a Pawl cluster.
type demand struct {
	// clients defaults to 1, size to messageSize, and inFlight, which is each
	// client's, to that of pawl bench.
	clients, size, inFlight int
	// cycle is roughly how long a slowed cluster takes to turn its load over. A run
	// must span several.
	cycle time.Duration
}

func (d demand) withDefaults() demand {
	d.clients, d.size = cmp.Or(d.clients, 1), cmp.Or(d.size, messageSize)
	d.inFlight = cmp.Or(d.inFlight, load.DefaultInFlight(d.size))
	return d
}

// driver runs a load on a cluster that is up.
type driver func(context.Context, *testbed, []load.Opener, load.Options) (report.Sample, error)

func pawlTrial(scenario report.Scenario, variant string, sh shape, d demand, drive driver) trial {
	d = d.withDefaults()
	c := report.Case{Scenario: scenario, System: report.Pawl, Variant: variant, InFlight: d.clients * d.inFlight}
	return trial{[]report.Case{c}, func(ctx context.Context, s *site) ([]report.Sample, error) {
		t, err := s.startPawl(ctx, sh)
		if err != nil {
			return nil, err
		}
		openers, err := t.clients(d.clients, t.layout.ClientKey())
		if err != nil {
			return nil, err
		}
		const leastCycles = 8
		sample, err := drive(ctx, t, openers, load.Options{
			Size: d.size, InFlight: d.inFlight, WarmUp: max(s.warmUp, 2*d.cycle), Duration: max(s.duration, leastCycles*d.cycle),
		})
		if err != nil {
			return nil, err
		}
		if len(t.proxies) > 0 && !slices.ContainsFunc(t.proxies, func(p *proxy.Proxy) bool { return p.Delayed() > 0 }) {
			return nil, errors.New("nothing passed through the delaying proxies")
		}
		for _, node := range t.nodes {
			if node.ProcessState == nil {
				peak, err := peakMiB(node.Process.Pid)
				if err != nil {
					return nil, err
				}
				sample.PeakMiB = max(sample.PeakMiB, peak)
			}
		}
		return []report.Sample{sample}, nil
	}}
}

func steady(ctx context.Context, t *testbed, openers []load.Opener, o load.Options) (report.Sample, error) {
	result, err := load.Run(ctx, openers, o)
	if err != nil {
		return report.Sample{}, err
	}
	traffic, err := trafficByProcess(ctx)
	if err != nil {
		return report.Sample{}, err
	}
	sample := report.Sample{Result: result}
	for _, node := range t.nodes {
		sample.Received = max(sample.Received, float64(traffic[node.Process.Pid].received)/float64(result.Total*uint64(o.Size)))
	}
	if sample.Received < 1 {
		return sample, errors.New("the nodes' sockets show fewer bytes than were ordered; connections were lost")
	}
	return sample, nil
}

// killing kills a node as the measurement begins, for the pause, and then measures
// the rest of the cluster. A client picks its member at random, so the victim is
// counted onward from the one that sends most.
func killing(offset int) driver {
	return func(ctx context.Context, t *testbed, openers []load.Opener, o load.Options) (report.Sample, error) {
		killErr := errors.New("no node was killed")
		var once sync.Once
		during := o
		// A pause is cut off at the end, which must therefore be well past the limit.
		during.Duration = 2 * report.MostPause
		during.Progress = func(time.Duration, load.Result) { once.Do(func() { killErr = t.kill(ctx, offset) }) }
		interrupted, err := load.Run(ctx, openers, during)
		if err := cmp.Or(err, killErr); err != nil {
			return report.Sample{}, err
		}
		after, err := load.Run(ctx, openers, o)
		after.LongestPause = max(after.LongestPause, interrupted.LongestPause)
		return report.Sample{Result: after}, err
	}
}

func (t *testbed) kill(ctx context.Context, offset int) error {
	traffic, err := trafficByProcess(ctx)
	if err != nil {
		return err
	}
	busiest := slices.MaxFunc(t.nodes, func(a, b *exec.Cmd) int {
		return cmp.Compare(traffic[a.Process.Pid].sent, traffic[b.Process.Pid].sent)
	})
	victim := t.nodes[(slices.Index(t.nodes, busiest)+offset)%len(t.nodes)]
	if err := victim.Process.Kill(); err != nil {
		return err
	}
	_ = victim.Wait() // it reports the signal
	return nil
}

// contended runs a modest client, under another key, beside the load. The load
// may be told that the cluster is overloaded, and the modest client may not.
func contended(ctx context.Context, t *testbed, openers []load.Opener, o load.Options) (report.Sample, error) {
	modestOpeners, err := t.clients(1, t.otherKey)
	if err != nil {
		return report.Sample{}, err
	}
	var sample report.Sample
	var modestErr error
	var beside sync.WaitGroup
	modest := o
	modest.Rate, sample.Modest = modestRate, new(load.Result)
	beside.Go(func() { *sample.Modest, modestErr = load.Run(ctx, modestOpeners, modest) })
	sample.Result, err = load.Run(ctx, openers, o)
	beside.Wait()
	if sample.Refused = errors.Is(err, client.ErrOverloaded); sample.Refused {
		err = nil
	}
	return sample, errors.Join(err, modestErr)
}

func peerTrial(scenario report.Scenario, system report.System, variant string, job peer.Job) trial {
	var cases []report.Case
	for _, window := range job.Windows {
		cases = append(cases, report.Case{Scenario: scenario, System: system, Variant: variant, InFlight: window * job.Pack})
	}
	return trial{cases, func(ctx context.Context, s *site) ([]report.Sample, error) {
		job := job
		job.Dir, job.BasePort, job.Size = s.dir, s.basePort, messageSize
		job.WarmUp, job.Duration = max(job.WarmUp, s.warmUp), max(job.Duration, s.duration)
		input, err := json.Marshal(job)
		if err != nil {
			return nil, err
		}
		cmd := s.command(ctx, strings.ToLower(string(system)))
		cmd.Stdin = bytes.NewReader(input)
		output, err := cmd.Output()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", system, err)
		}
		var samples []report.Sample
		err = json.Unmarshal(output, &samples)
		return samples, err
	}}
}
