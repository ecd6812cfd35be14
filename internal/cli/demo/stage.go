package demo

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/ports"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/node"
)

// stage is a cluster in a temporary folder, with its clients.
type stage struct {
	layout  setup.Layout
	nodes   map[int]*node.Node
	clients []*client.Client
	// undo is run in reverse order.
	undo []func() error
}

func (s *stage) build(ctx context.Context, withTPMs bool) error {
	dir, err := os.MkdirTemp("", "pawl-demo-")
	if err != nil {
		return err
	}
	s.undo = append(s.undo, func() error { return os.RemoveAll(dir) })
	block, err := ports.Reserve()
	if err != nil {
		return err
	}
	s.undo = append(s.undo, func() error { block.Release(); return nil })

	options := setup.Options{Dir: filepath.Join(dir, "cluster"), Nodes: members, BasePort: block.Base}
	for i := 1; withTPMs && i <= members; i++ {
		tpm, err := swtpm.Start(ctx, filepath.Join(dir, fmt.Sprint("tpm", i)))
		if err != nil {
			return err
		}
		s.undo = append(s.undo, tpm.Close)
		options.TPMs = append(options.TPMs, tpm.Address())
	}
	var keys []ed25519.PublicKey
	for _, name := range clientNames {
		key := cluster.NewKey()
		if err := cluster.SaveKey(filepath.Join(dir, name+".key"), key); err != nil {
			return err
		}
		keys = append(keys, cluster.PublicKey(key))
	}
	options.Writers, options.Readers = cluster.Only(keys...), cluster.Only(keys...)
	s.layout, err = setup.Init(ctx, options)
	if err != nil {
		return err
	}
	for _, name := range clientNames {
		c, err := client.Open(s.layout.ClusterFile(), filepath.Join(dir, name+".key"))
		if err != nil {
			return err
		}
		s.undo = append(s.undo, c.Close)
		s.clients = append(s.clients, c)
	}
	s.nodes = map[int]*node.Node{}
	for member := 1; member <= members; member++ {
		if err := s.start(ctx, member); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) start(ctx context.Context, member int) error {
	n, err := node.Start(ctx, node.Options{ConfigFile: s.layout.NodeFile(member), Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return fmt.Errorf("start member %d: %w", member, err)
	}
	s.nodes[member] = n
	return nil
}

func (s *stage) stop(member int) error {
	n := s.nodes[member]
	delete(s.nodes, member)
	if err := n.Close(); err != nil {
		return fmt.Errorf("member %d: %w", member, err)
	}
	return nil
}

func (s *stage) close() (err error) {
	for member := range s.nodes {
		err = errors.Join(err, s.stop(member))
	}
	for _, undo := range slices.Backward(s.undo) {
		err = errors.Join(err, undo())
	}
	return err
}
