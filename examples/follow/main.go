// Follow submits its arguments as messages, then prints the log from the first of
// them as it grows, until it is interrupted.
//
//	go run ./examples/follow cluster.yaml client.key hello world
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"

	"github.com/pawl-bft/pawl/client"
)

func main() {
	if len(os.Args) < 4 {
		log.Fatal("usage: follow CLUSTER-FILE KEY-FILE MESSAGE...")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, os.Args[1], os.Args[2], os.Args[3:])
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, clusterFile, keyFile string, messages []string) error {
	c, err := client.Open(clusterFile, keyFile)
	if err != nil {
		return err
	}
	defer c.Close()

	// Submit waits for its index, which f+1 members have signed for.
	first, err := c.Submit(ctx, []byte(messages[0]))
	if err != nil {
		return err
	}

	// A pipeline keeps the order without waiting for each message.
	pipeline := c.Pipeline(ctx, nil)
	for _, message := range messages[1:] {
		if err := pipeline.Send([]byte(message)); err != nil {
			return errors.Join(err, pipeline.Close())
		}
	}
	if err := pipeline.Close(); err != nil {
		return err
	}

	for entry, err := range c.Read(ctx, client.ReadOptions{From: first, Follow: true}) {
		if ctx.Err() != nil {
			break
		} else if err != nil {
			return err
		}
		// Quoting keeps other clients' bytes from acting on the terminal.
		fmt.Fprintf(out, "%d %q\n", entry.Index, entry.Data)
	}
	return nil
}
