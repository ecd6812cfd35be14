//go:build linux

package vm

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// At full speed the two members outside the guest would leave it hours behind. So the
// load sends a burst when a stage waits for progress, and otherwise only trickles.
const (
	burstSize    = 10
	burstPause   = 300 * time.Millisecond
	tricklePause = 5 * time.Second
)

// load submits distinct messages, one at a time, through whatever happens.
type load struct {
	s        *site
	count    atomic.Int64
	stopping atomic.Bool
	// wake starts a burst.
	wake, ended chan struct{}
}

// startLoad returns once messages are being acknowledged.
func (s *site) startLoad() *load {
	s.t.Helper()
	l := &load{s: s, wake: make(chan struct{}, 1), ended: make(chan struct{})}
	t := s.t
	t.Cleanup(func() { <-l.ended })
	go func() {
		defer close(l.ended)
		err := l.write(t.Context(), t.Name())
		if err != nil && t.Context().Err() == nil {
			t.Error(err)
		}
	}()
	l.progress()
	return l
}

func (l *load) write(ctx context.Context, name string) error {
	for burst := 0; !l.stopping.Load(); burst-- {
		message := fmt.Sprint(name, " ", len(l.s.acknowledged))
		index, err := l.s.client.Submit(ctx, []byte(message))
		if err != nil {
			return fmt.Errorf("submit %q: %w", message, err)
		}
		if earlier, taken := l.s.acknowledged[index]; taken {
			return fmt.Errorf("both %q and %q were acknowledged at %d", earlier, message, index)
		}
		l.s.acknowledged[index] = message
		l.count.Add(1)

		pause := tricklePause
		if burst > 0 {
			pause = burstPause
		}
		select {
		case <-l.wake:
			burst = burstSize
		case <-time.After(pause):
		}
	}
	return nil
}

func (l *load) hurry() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// progress waits for five more acknowledgements.
func (l *load) progress() {
	l.s.t.Helper()
	goal := l.count.Load() + 5
	l.hurry()
	await(l.s.t, "the load to make progress", func() bool { return l.count.Load() >= goal || l.s.t.Failed() })
	if l.s.t.Failed() {
		l.s.t.FailNow()
	}
}

// finish shows that the guest's member has recovered, by making the load depend on it.
// Then it stops the load, and audits all members.
func (l *load) finish() {
	s := l.s
	s.t.Helper()
	s.converge()
	undo := s.dependOnGuest()
	l.progress()
	l.stop()
	undo()
	s.audit()
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.hurry()
	<-l.ended
}

// converge waits until all members are ordering, and hold all that any had at the call.
func (s *site) converge() {
	s.t.Helper()
	var size uint64
	for _, m := range s.client.Status(s.t.Context()).Members {
		size = max(size, m.Size)
	}
	await(s.t, fmt.Sprintf("members %v to reach entry %d", s.members, size), func() bool {
		members := s.client.Status(s.t.Context()).Members
		if i := slices.IndexFunc(members, func(m client.MemberStatus) bool { return len(m.Convicted) > 0 }); i >= 0 {
			s.t.Fatalf("a correct member is convicted: %+v", members[i])
		}
		return len(members) == len(s.members) && !slices.ContainsFunc(members, func(m client.MemberStatus) bool {
			return m.State != client.StateOrdering || !m.Attested || m.CosignedSize < size || len(m.Linked) < len(members)-1
		})
	})
}

// epoch returns the cluster's epoch. No member has a journal, so one burnt id is a gap,
// and the rejoin that follows begins another epoch.
func (s *site) epoch() uint64 {
	s.t.Helper()
	var m client.MemberStatus
	await(s.t, "member 1 to answer", func() bool {
		m = clustertest.StatusOf(s.client, 1)
		return m.Reachable
	})
	return m.Epoch
}

func (s *site) requireEpoch(want uint64) {
	s.t.Helper()
	if got := s.epoch(); got != want {
		s.t.Fatalf("the epoch has gone from %d to %d, so a member has lost its stream", want, got)
	}
}

// audit requires each member's own copy to hold every acknowledged message at its
// index, and no other message. No load may be running.
func (s *site) audit() {
	s.t.Helper()
	s.converge()
	for _, member := range s.members {
		found := 0
		for entry, err := range s.client.Read(s.t.Context(), client.ReadOptions{Member: member}) {
			require.NoError(s.t, err)
			if entry.Kind == client.Change {
				continue
			}
			if want := s.acknowledged[entry.Index]; string(entry.Data) != want {
				s.t.Fatalf("member %d holds %q at %d, where %q was acknowledged", member, entry.Data, entry.Index, want)
			}
			found++
		}
		if found != len(s.acknowledged) {
			s.t.Fatalf("member %d holds %d of %d acknowledged messages", member, found, len(s.acknowledged))
		}
	}
	s.t.Logf("members %v each hold all %d acknowledged messages, in epoch %d", s.members, len(s.acknowledged), s.epoch())
}
