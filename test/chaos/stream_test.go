//go:build linux

package chaos

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const messageSize = 1 << 10

// stream submits numbered messages at a steady rate, and notes where each was placed.
type stream struct {
	t                  *testing.T
	client             *client.Client
	pipeline           *client.Pipeline
	sent, acknowledged atomic.Uint64
	// halt ends the sending.
	halt func()
	// indexes may be read after stop.
	indexes []uint64
	// retained, unless it is 0, is how many entries the members must keep.
	retained uint64
}

func message(number uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, number), messageSize/8)
}

func startStream(t *testing.T, c *client.Client, rate int) *stream {
	const ticksPerSecond = 100
	s := &stream{t: t, client: c}
	s.pipeline = c.Pipeline(t.Context(), func(first uint64, count int) {
		for i := range uint64(count) {
			s.indexes = append(s.indexes, first+i)
		}
		s.acknowledged.Add(uint64(count))
	})
	halted := make(chan struct{})
	var sender sync.WaitGroup
	sender.Go(func() {
		for tick := time.Tick(time.Second / ticksPerSecond); ; {
			select {
			case <-halted:
				return
			case <-tick:
			}
			for range rate / ticksPerSecond {
				if s.pipeline.Send(message(s.sent.Add(1)-1)) != nil {
					return // The pipeline keeps the error.
				}
			}
		}
	})
	s.halt = sync.OnceFunc(func() {
		close(halted)
		sender.Wait()
	})
	t.Cleanup(s.halt)
	return s
}

func (s *stream) stop() {
	s.t.Helper()
	s.halt()
	require.NoError(s.t, s.pipeline.Close())
}

// check requires that the members that are up hold one log, with each message
// once, in order, and at the index that was acknowledged.
func (s *stream) check(c *harness.Cluster) {
	s.t.Helper()
	checkpoint, err := s.client.Checkpoint(s.t.Context())
	require.NoError(s.t, err)
	var from uint64
	if s.retained != 0 {
		from = checkpoint.Size - s.retained
	}
	logs := map[string][]int{}
	for _, n := range c.Nodes {
		if n.Up() {
			sum := s.checkMember(n.Number, from)
			logs[sum] = append(logs[sum], n.Number)
		}
	}
	if len(logs) != 1 {
		s.t.Errorf("the members' logs differ: %v", logs)
	}
	s.t.Logf("%d messages were acknowledged; entries %d to %d are as acknowledged", len(s.indexes), from, checkpoint.Size-1)
}

func (s *stream) checkMember(member int, from uint64) (sum string) {
	s.t.Helper()
	next, _ := slices.BinarySearch(s.indexes, from)
	hash := sha256.New()
	for entry, err := range s.client.Read(s.t.Context(), client.ReadOptions{Member: member, From: from}) {
		require.NoError(s.t, err)
		fmt.Fprintln(hash, entry.Index, entry.Kind, len(entry.Data))
		if entry.Kind != client.Message {
			hash.Write(entry.Data)
			continue
		}
		if next == len(s.indexes) || entry.Index != s.indexes[next] || !bytes.Equal(entry.Data, message(uint64(next))) {
			s.t.Fatalf("member %d has %.8x at index %d, where message %d of %d was not acknowledged", member, entry.Data, entry.Index, next, len(s.indexes))
		}
		next++
	}
	if uint64(next) != s.sent.Load() {
		s.t.Fatalf("member %d holds %d of %d messages", member, next, s.sent.Load())
	}
	return fmt.Sprintf("%x", hash.Sum(nil))
}
