package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cli/load"
	"github.com/pawl-bft/pawl/internal/cli/tune"
)

// mostBenchClients stays within the connections that a member allows its clients.
const mostBenchClients = 2000

type benchFlags struct {
	client  clientFlags
	load    load.Options
	clients int
	json    bool
}

func newBenchCommand() *cobra.Command {
	f := benchFlags{load: load.Options{WarmUp: time.Second, Duration: 10 * time.Second}}
	cmd := &cobra.Command{
		Use:   "bench --cluster FILE",
		Short: "Measure a cluster's throughput and latency",
		Long: `Measure a cluster's throughput and latency. It submits random messages, which stay
in the log, and counts those that f+1 members vouch for.`,
		Example: `  pawl bench                  throughput
  pawl bench --in-flight 1    the latency of a lone message
  pawl bench --clients 200    many clients, each sending one message at a time
  pawl bench --rate 10000     the latency at a given load`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			tune.Collector()
			if !cmd.Flags().Changed("in-flight") {
				f.load.InFlight = 1
				if f.clients == 1 {
					f.load.InFlight = load.DefaultInFlight(f.load.Size)
				}
			}
			if err := f.check(); err != nil {
				return err
			}
			result, err := f.run(cmd)
			if err != nil {
				return err
			}
			return f.print(cmd, result)
		},
	}
	f.client.register(cmd)
	flags := cmd.Flags()
	flags.IntVar(&f.load.Size, "size", 256, "the `bytes` in each message")
	flags.Var((*duration)(&f.load.Duration), "duration", "how long to measure")
	flags.Var((*duration)(&f.load.WarmUp), "warm-up", "how long to send before measuring")
	flags.IntVar(&f.load.InFlight, "in-flight", 0, "the most unacknowledged `messages` of each client (default 32768 or 16 MiB of them, or 1 with several clients)")
	flags.IntVar(&f.clients, "clients", 1, "the `number` of clients, each with its own connections")
	flags.Float64Var(&f.load.Rate, "rate", 0, "offer this many `messages` a second in all (default as many as fit)")
	flags.BoolVar(&f.json, "json", false, "print the result as JSON")
	return cmd
}

func (f *benchFlags) check() error {
	switch o := f.load; {
	case o.Size < 0 || o.Size > client.MaxMessageSize:
		return usagef("--size is %d; give 0 to %d bytes", o.Size, client.MaxMessageSize)
	case f.clients < 1 || f.clients > mostBenchClients:
		return usagef("--clients is %d; give 1 to %d", f.clients, mostBenchClients)
	case o.InFlight < 1:
		return usagef("--in-flight is %d; give 1 or more", o.InFlight)
	case o.Rate < 0 || math.IsNaN(o.Rate) || math.IsInf(o.Rate, 0):
		return usagef("--rate is %v; give a number of messages a second, or 0 for no limit", o.Rate)
	}
	return nil
}

func (f *benchFlags) run(cmd *cobra.Command) (load.Result, error) {
	clients := make([]*client.Client, f.clients)
	for i := range clients {
		c, err := f.client.open()
		if err != nil {
			return load.Result{}, err
		}
		defer c.Close()
		clients[i] = c
	}
	if isTerminal(cmd.ErrOrStderr()) {
		cmd.PrintErr("Warming up")
		defer cmd.PrintErr("\r\x1b[K")
		f.load.Progress = func(elapsed time.Duration, r load.Result) {
			if r.Messages > 0 {
				cmd.PrintErrf("\r%.1fs of %v: %.0f messages/s, p50 %.1f ms, p99 %.1f ms\x1b[K", elapsed.Seconds(), f.load.Duration, r.MessagesPerSecond, r.P50, r.P99)
			}
		}
	}
	result, err := load.Run(cmd.Context(), load.Through(clients...), f.load)
	switch {
	case cmd.Context().Err() != nil:
		return result, errors.New("interrupted before the measurement was complete")
	case err == nil && result.Messages == 0:
		return result, fmt.Errorf("no message was acknowledged within the %v measured; give a longer --duration", f.load.Duration)
	}
	return result, err
}

func (f *benchFlags) print(cmd *cobra.Command, r load.Result) error {
	if f.json {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(struct {
			load.Result
			Size     int `json:"size"`
			Clients  int `json:"clients"`
			InFlight int `json:"in_flight"`
		}{r, f.load.Size, f.clients, f.load.InFlight})
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), `Acknowledged   %s of %s in %v, from %s with up to %d in flight
Throughput     %.0f messages/s, %.1f MB/s
Latency        p50 %.2f ms, p99 %.2f ms, max %.2f ms
Longest pause  %.2f ms
`, count(r.Messages, "message"), count(f.load.Size, "byte"), f.load.Duration, count(f.clients, "client"), f.load.InFlight,
		r.MessagesPerSecond, r.MessagesPerSecond*float64(f.load.Size)/1e6, r.P50, r.P99, r.Max, r.LongestPause)
	return err
}
