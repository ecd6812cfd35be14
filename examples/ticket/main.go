// Ticket embeds a member with an application of its own: a dispenser that never
// hands out a number twice.
//
//	pawl init --dir tickets
//	go run ./examples/ticket serve tickets/node1/node.yaml   # and node2, node3
//	go run ./examples/ticket take tickets/cluster.yaml tickets/client.key
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/node"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, os.Args[1:])
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, args []string) error {
	switch {
	case len(args) == 2 && args[0] == "serve":
		return serve(ctx, args[1])
	case len(args) == 3 && args[0] == "take":
		return take(ctx, out, args[1], args[2])
	}
	return errors.New("usage: ticket serve NODE-FILE | ticket take CLUSTER-FILE KEY-FILE")
}

func serve(ctx context.Context, nodeFile string) error {
	n, err := node.Start(ctx, node.Options{ConfigFile: nodeFile, Application: new(dispenser)})
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = n.Close() })() // Wait reports the error.
	return n.Wait()
}

func take(ctx context.Context, out io.Writer, clusterFile, keyFile string) error {
	c, err := client.Open(clusterFile, keyFile)
	if err != nil {
		return err
	}
	defer c.Close()
	// The result is one that f+1 members gave.
	ticket, err := c.Execute(ctx, []byte("take"))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "%s\n", ticket)
	return err
}
