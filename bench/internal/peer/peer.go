// Package peer is the frame of a program that measures another system. All its
// replicas and the load share that one process, and talk over loopback.
package peer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"runtime"
	"time"

	"github.com/pawl-bft/pawl/internal/cli/load"
)

// Job is what the program reads from stdin. It prints a load.Result for each window.
type Job struct {
	Dir      string
	BasePort int
	// Size is a message's length, and Pack how many make a transaction.
	Size, Pack int
	// Windows are the numbers of transactions to keep in flight, in turn.
	Windows []int
	// Spread feeds a transaction to one of CometBFT's validators instead of all.
	Spread bool
	// Latency chooses the settings for a lone message.
	Latency          bool
	WarmUp, Duration time.Duration
}

// Main measures the cluster that start makes. The cluster ends with the process.
func Main(start func(Job) ([]load.Opener, error)) {
	log.SetFlags(0)
	if err := run(start); err != nil {
		log.Fatal(err)
	}
}

func run(start func(Job) ([]load.Opener, error)) error {
	var job Job
	if err := json.NewDecoder(os.Stdin).Decode(&job); err != nil {
		return fmt.Errorf("read the job: %w; this program is run by \"make bench\"", err)
	}
	defer runtime.KeepAlive(warmHeap())
	openers, err := start(job)
	if err != nil {
		return err
	}
	var results []load.Result
	for _, window := range job.Windows {
		ctx, cancel := context.WithTimeoutCause(context.Background(), job.WarmUp+job.Duration+time.Minute, errors.New("the cluster has stalled"))
		r, err := load.Run(ctx, openers, load.Options{
			Size: job.Size * job.Pack, InFlight: max(1, window/len(openers)), WarmUp: job.WarmUp, Duration: job.Duration,
		})
		cancel()
		if err != nil {
			return err
		}
		r.MessagesPerSecond *= float64(job.Pack)
		r.Messages *= uint64(job.Pack)
		r.Total *= uint64(job.Pack)
		results = append(results, r)
	}
	return json.NewEncoder(os.Stdout).Encode(results)
}

// warmHeap spares the system the cost of fresh pages, and of frequent collections.
// While the untouched ballast lives, the collector keeps as much touched memory.
func warmHeap() (ballast []byte) {
	const size = 1 << 30
	ballast = make([]byte, size)
	touched := make([]byte, size)
	for i := 0; i < size; i += os.Getpagesize() {
		touched[i] = 1
	}
	runtime.KeepAlive(touched)
	runtime.GC()
	return ballast
}
