package client

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// concurrentCommands keeps a client within the streams that a member allows one
// connection. Further calls wait their turn.
const concurrentCommands = 64

// pool lends out sessions for commands. Each has one command at a time, so that a
// caller who gives up ends no other's.
type pool struct {
	turns chan struct{}

	mu   sync.Mutex
	idle []*session
}

func newPool() *pool { return &pool{turns: make(chan struct{}, concurrentCommands)} }

// enter waits for a turn, which leave gives back.
func (p *pool) enter(ctx context.Context) error {
	select {
	case p.turns <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (p *pool) leave() { <-p.turns }

func (p *pool) take(c *Client) *session {
	p.mu.Lock()
	defer p.mu.Unlock()
	for last := len(p.idle) - 1; last >= 0; last-- {
		s := p.idle[last]
		p.idle = p.idle[:last]
		if s.queue.failure() == nil {
			return s
		}
	}
	return newSession(context.Background(), c, atomicbcast.Command).start()
}

func (p *pool) put(s *session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, s)
}

// Execute orders a command for the cluster's application, and returns the result
// that f+1 members vouch for. The command is applied once, however often the
// client has to send it. Calls are linearizable.
func (c *Client) Execute(ctx context.Context, command []byte) ([]byte, error) {
	if err := checkSize(command); err != nil {
		return nil, err
	}
	if err := c.commands.enter(ctx); err != nil {
		return nil, err
	}
	defer c.commands.leave()
	s := c.commands.take(c)
	p, err := s.submit(ctx, command)
	if err != nil {
		s.cancel()
		return nil, err
	}
	defer c.commands.put(s)
	return fetchResult(ctx, c.directory, p)
}

// fetchResult asks every member. Each answers over a connection that proves its key,
// so f+1 equal answers include a correct member's.
func fetchResult(ctx context.Context, d *directory, p placement) ([]byte, error) {
	request := &wire.ClientRequest{Call: &wire.ClientRequest_Result{Result: &wire.ResultRequest{
		Nonce: p.session.Nonce, Since: p.session.Since, Sequence: p.sequence, Index: p.index,
	}}}
	ask := func(ctx context.Context, m *member) ([]byte, error) {
		a, err := m.call(ctx, request)
		if err == nil && a.GetResult() == nil {
			err = errWrongAnswer
		}
		return a.body, err
	}
	return underOneMembership(ctx, d, func(ctx context.Context, present *membership) ([]byte, error) {
		replies := askAll(ctx, d, present.members, ask)
		votes, refusals := map[[sha256.Size]byte]int{}, refusalSet{}
		for {
			select {
			case r := <-replies:
				refusals.note(r.member, r.err)
				if err := refusals.verdict(present); err != nil {
					return nil, err
				}
				if r.err != nil {
					continue
				}
				// askAll asks no more of a member that has answered, so each votes once.
				sum := sha256.Sum256(r.value)
				votes[sum]++
				if votes[sum] >= present.vouchers() {
					return r.value, nil
				}
			case <-present.superseded:
				return nil, errSuperseded
			case <-ctx.Done():
				return nil, outcomeUnknown(fmt.Errorf("the command was ordered at index %d, but too few members gave its result: %w", p.index, d.stopped(ctx)))
			}
		}
	})
}
