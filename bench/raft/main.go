// Command raft measures three nodes of hashicorp/raft on raft-wal.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"

	"github.com/pawl-bft/pawl/bench/internal/peer"
	"github.com/pawl-bft/pawl/internal/cli/load"
)

func main() { peer.Main(start) }

func start(job peer.Job) ([]load.Opener, error) {
	var members raft.Configuration
	for i := range 3 {
		address := fmt.Sprint("127.0.0.1:", job.BasePort+i)
		members.Servers = append(members.Servers, raft.Server{ID: raft.ServerID(fmt.Sprint(i)), Address: raft.ServerAddress(address)})
	}
	var nodes []*raft.Raft
	for _, self := range members.Servers {
		node, err := startNode(job, self, members)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		for _, node := range nodes {
			if node.State() == raft.Leader {
				return []load.Opener{through(node, slices.Max(job.Windows))}, nil
			}
		}
	}
	return nil, errors.New("no leader was elected")
}

func startNode(job peer.Job, self raft.Server, members raft.Configuration) (*raft.Raft, error) {
	logger := hclog.New(&hclog.LoggerOptions{Level: hclog.Error})
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = self.ID, logger
	config.MaxAppendEntries, config.BatchApplyCh = 1024, true
	config.SnapshotInterval = time.Hour

	dir := filepath.Join(job.Dir, string(self.ID))
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	store, err := wal.Open(dir, wal.WithLogger(logger))
	if err != nil {
		return nil, err
	}
	// A follower may trail by several windows, and should not cost a disk read.
	cache, err := raft.NewLogCache(max(1024, 4*slices.Max(job.Windows)), store)
	if err != nil {
		return nil, err
	}
	transport, err := raft.NewTCPTransportWithLogger(string(self.Address), nil, 3, 10*time.Second, logger)
	if err != nil {
		return nil, err
	}
	node, err := raft.NewRaft(config, new(idleMachine), cache, store, raft.NewDiscardSnapshotStore(), transport)
	if err != nil {
		return nil, err
	}
	return node, node.BootstrapCluster(members).Error()
}

// idleMachine does nothing with an entry, as Pawl does nothing with a plain
// message. No run is long enough for the snapshot methods that it lacks.
type idleMachine struct{ raft.FSM }

func (*idleMachine) Apply(*raft.Log) any               { return nil }
func (*idleMachine) ApplyBatch(logs []*raft.Log) []any { return make([]any, len(logs)) }

// pipe calls the leader directly.
type pipe struct {
	context.Context
	leader  *raft.Raft
	futures chan raft.ApplyFuture
}

func through(leader *raft.Raft, window int) load.Opener {
	return func(ctx context.Context, acknowledged func(int)) load.Pipe {
		ctx, fail := context.WithCancelCause(ctx)
		p := pipe{ctx, leader, make(chan raft.ApplyFuture, window)}
		go func() {
			defer fail(nil)
			for future := range p.futures {
				if err := future.Error(); err != nil {
					fail(err)
					return
				}
				acknowledged(1)
			}
		}()
		return p
	}
}

func (p pipe) Send(message []byte) error {
	p.futures <- p.leader.Apply(bytes.Clone(message), 0)
	return nil
}

func (p pipe) Err() error { return context.Cause(p.Context) }

func (p pipe) Close() error {
	close(p.futures)
	return nil
}
