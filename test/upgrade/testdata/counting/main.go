// Counting is a later build of the application that `pawl run` has, the key-value store.
// Its feature "count" counts the commands from the switch on, and changes both results
// and snapshots. It takes the flags of `pawl run` that the tests use.
package main

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/node"
)

const header = "counted"

type countingStore struct {
	*kv.Store
	counting bool
	commands int
}

func (s *countingStore) Features() []string { return []string{"count"} }

func (s *countingStore) SetFeatures(on []string) { s.counting = slices.Contains(on, "count") }

func (s *countingStore) Apply(cmd app.Command) []byte {
	if !s.counting {
		return s.Store.Apply(cmd)
	}
	s.commands++
	if c, err := kv.ParseCommand(cmd.Data); err == nil && c.Operation == kv.Get && c.Key == "commands" {
		return kv.Result{Value: fmt.Append(nil, s.commands)}.Bytes()
	}
	return s.Store.Apply(cmd)
}

func (s *countingStore) Snapshot(w io.Writer) error {
	if s.counting {
		if _, err := fmt.Fprintln(w, header, s.commands); err != nil {
			return err
		}
	}
	return s.Store.Snapshot(w)
}

func (s *countingStore) Restore(r io.Reader) error {
	*s = countingStore{Store: kv.New()}
	in := bufio.NewReader(r)
	if start, _ := in.Peek(len(header)); string(start) == header {
		if _, err := fmt.Fscanf(in, header+" %d\n", &s.commands); err != nil {
			return err
		}
	}
	return s.Store.Restore(in)
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	o := node.Options{
		Application: &countingStore{Store: kv.New()}, Settings: map[string]string{},
		Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	flags := flag.NewFlagSet("run", flag.ExitOnError)
	flags.StringVar(&o.ConfigFile, "config", "", "")
	for name, key := range map[string]string{"data": "data", "retain": "retain", "monitor": "monitor", "log-level": "log.level"} {
		flags.Func(name, "", func(value string) error {
			o.Settings[key] = value
			return nil
		})
	}
	_ = flags.Parse(os.Args[2:]) // It exits on an error.
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	n, err := node.Start(ctx, o)
	if err != nil {
		return err
	}
	o.Logger.Info("started")
	defer context.AfterFunc(ctx, func() { _ = n.Close() })() // Wait reports the error.
	return n.Wait()
}
