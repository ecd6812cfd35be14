//go:build linux

// Package soak orders millions of messages, and checks that what a node needs does
// not grow with them. `make soak` runs it.
package soak

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const (
	messageSize = 256
	// steps divides a run. The first step is the yardstick for the last.
	steps = 10
	// growth is how much a flat figure may rise while the log grows tenfold.
	growth = 1.5
)

func TestMain(m *testing.M) {
	if os.Getenv("PAWL_SOAK") == "" {
		os.Exit(m.Run()) // All skip, so nothing need be built.
	}
	harness.Main(m)
}

// run is a cluster whose message i says i.
type run struct {
	*harness.Cluster
	t           *testing.T
	client      *client.Client
	total, size uint64
}

func start(t *testing.T, retain func(total uint64) uint64) *run {
	if os.Getenv("PAWL_SOAK") == "" {
		t.Skip("run make soak")
	}
	total, err := strconv.ParseUint(os.Getenv("PAWL_SOAK"), 10, 64)
	if err != nil || total < steps {
		t.Fatalf("PAWL_SOAK must be a number of messages, such as 20000000")
	}
	c := harness.New(t, harness.Options{Init: []string{"--retain", fmt.Sprint(retain(total))}})
	c.Start()
	return &run{Cluster: c, t: t, client: c.Client(), total: total}
}

func fill(message []byte, index uint64) []byte {
	binary.BigEndian.PutUint64(message, index)
	return message
}

// usage is the most that any node took during a step.
type usage struct {
	memory, disk int64
}

func (r *run) step() (peak usage) {
	began, count := time.Now(), r.total/steps
	pipeline, message := r.client.Pipeline(r.t.Context(), nil), make([]byte, messageSize)
	for i := range count {
		r.must(pipeline.Send(fill(message, r.size+i)))
		if i%(1<<14) == 0 {
			for _, n := range r.Nodes {
				peak = usage{max(peak.memory, n.Memory()), max(peak.disk, harness.DiskUsed(r.t, n.Data))}
			}
		}
	}
	r.must(pipeline.Close())
	r.size += count
	r.t.Logf("%9d messages  %7.0f a second  memory %4d MiB  disk %5d MiB",
		r.size, float64(count)/time.Since(began).Seconds(), peak.memory>>20, peak.disk>>20)
	return peak
}

// wantFlat compares the last steps with the second and third. The first is left
// out, since a node's bounded tables fill during it.
func (r *run) wantFlat(what string, peaks []int64) {
	early, late := slices.Max(peaks[1:3]), slices.Max(peaks[steps-2:])
	r.t.Logf("%s: %d MiB early, %d MiB late", what, early>>20, late>>20)
	if float64(late) > growth*float64(early) {
		r.t.Errorf("%s is not flat", what)
	}
}

func (r *run) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func TestWithRetention(t *testing.T) {
	r := start(t, func(total uint64) uint64 { return total / steps / 2 })
	var memory, disk []int64
	for range steps {
		peak := r.step()
		memory, disk = append(memory, peak.memory), append(disk, peak.disk)
	}
	r.wantFlat("memory", memory)
	r.wantFlat("disk", disk)
	r.Converge()
	for _, n := range r.Nodes {
		r.read(n.Number, r.size-r.total/steps/2)
	}
}

func TestWithoutRetention(t *testing.T) {
	r := start(t, func(uint64) uint64 { return 0 })
	memory := []int64{r.step().memory}
	earlyStart, earlyRead := r.timings()
	for range steps - 1 {
		memory = append(memory, r.step().memory)
	}
	lateStart, lateRead := r.timings()
	r.wantFlat("memory", memory)
	// A start replays up to one snapshot interval, by where the run happened to end.
	const replay = time.Second
	if lateStart > 2*earlyStart+replay {
		t.Errorf("start-up took %s, and %s with a tenth of the log", lateStart, earlyStart)
	}
	if lateRead > 2*earlyRead {
		t.Errorf("a read took %s, and %s with a tenth of the log", lateRead, earlyRead)
	}
}

// timings returns the median time for a node to start and hold the whole log, and
// for a verified read at a random index.
func (r *run) timings() (startUp, read time.Duration) {
	r.Converge()
	var starts, reads []time.Duration
	for i := range 300 {
		reads = append(reads, r.read(i%len(r.Nodes)+1, rand.N(r.size)))
	}
	for _, n := range r.Nodes {
		n.Stop()
		began := time.Now()
		n.Start()
		require.Eventually(r.t, "the node to hold its log", func() bool { return r.StatusOf(n.Number).Size == r.size })
		starts = append(starts, time.Since(began).Round(time.Millisecond))
		r.Converge()
	}
	slices.Sort(starts)
	slices.Sort(reads)
	r.t.Logf("at %d messages: start-up %v; read %s at the median, %s at most",
		r.size, starts, reads[len(reads)/2].Round(time.Microsecond), reads[len(reads)-1].Round(time.Microsecond))
	return starts[len(starts)/2], reads[len(reads)/2]
}

func (r *run) read(member int, index uint64) time.Duration {
	began := time.Now()
	for entry, err := range r.client.Read(r.t.Context(), client.ReadOptions{Member: member, From: index}) {
		r.must(err)
		if bytes.Equal(entry.Data, fill(make([]byte, messageSize), index)) {
			return time.Since(began)
		}
		break
	}
	r.t.Fatalf("member %d does not return message %d", member, index)
	return 0
}
