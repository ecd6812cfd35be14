package pbft

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/machine"
)

// ErrBusy reports an operation that was invoked before the last one's result.
var ErrBusy = errors.New("an operation is under way: wait for its result, or use another client")

// Result is what f+1 replicas answered to an operation.
type Result struct {
	Value []byte
	// Withheld says that the operation ran, and its value exceeds app.MaxResultSize.
	Withheld bool
}

// Client is the paper's proxy: a machine.Machine that runs one operation at a time,
// and outputs its Result. Timestamps come from the clock, so a client may start
// again under the same key unless its clock went back.
type Client struct {
	cfg       Config
	view      uint64
	timestamp uint64

	busy      bool
	operation []byte
	// request is nil until the step after Invoke.
	request []byte
	resend  time.Time
	replies []*wire.Reply
	results []Result
}

// NewClient returns the client that cfg.Self names.
func NewClient(cfg Config) (*Client, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	if !cfg.isClient(cfg.Self) {
		return nil, fmt.Errorf("party %d is no client: list it in Clients, whose first is party %d", cfg.Self, cfg.Replicas+1)
	}
	return &Client{cfg: cfg, replies: make([]*wire.Reply, cfg.Replicas)}, nil
}

// Invoke starts an operation. It is executed exactly once.
func (c *Client) Invoke(operation []byte) error {
	if c.busy {
		return ErrBusy
	}
	if len(operation) > MaxOperation {
		return fmt.Errorf("an operation of %d bytes: keep to %d", len(operation), MaxOperation)
	}
	c.busy, c.operation = true, bytes.Clone(operation)
	return nil
}

// Receive implements machine.Machine.
func (c *Client) Receive(from int, message []byte) error {
	m, err := wire.Decode(message)
	if err != nil {
		return err
	}
	reply, ok := m.(wire.Reply)
	if !ok || !c.cfg.isReplica(from) {
		return fmt.Errorf("a %T from party %d, where a client takes only replicas' replies", m, from)
	}
	if c.request == nil || reply.Timestamp != c.timestamp {
		return nil
	}
	c.replies[from-1] = &reply
	var views []uint64
	for _, other := range c.replies {
		if other != nil && other.Withheld == reply.Withheld && bytes.Equal(other.Result, reply.Result) {
			views = append(views, other.View)
		}
	}
	if len(views) > c.cfg.Faults {
		// The least of f+1 views is no later than a correct replica's.
		c.view = max(c.view, slices.Min(views))
		c.results = append(c.results, Result{Value: bytes.Clone(reply.Result), Withheld: reply.Withheld})
		c.busy, c.operation, c.request, c.resend = false, nil, nil, time.Time{}
		clear(c.replies)
	}
	return nil
}

// Step implements machine.Machine. A request goes to the primary, and to all when
// the answer is late.
func (c *Client) Step(now time.Time) (machine.Effects[Result], error) {
	e := machine.Effects[Result]{Outputs: c.results}
	c.results = nil
	if c.busy && !now.Before(c.resend) {
		first := c.request == nil
		if first {
			c.timestamp = max(c.timestamp+1, uint64(max(0, now.UnixNano())))
			m := wire.Request{Client: c.cfg.Self, Timestamp: c.timestamp, Operation: c.operation}
			m.Signature = c.cfg.sign(m)
			c.request = wire.Encode(m)
		}
		for to := 1; to <= c.cfg.Replicas; to++ {
			if !first || to == c.cfg.primary(c.view) {
				e.Sends = append(e.Sends, machine.Send{To: to, Message: c.request})
			}
		}
		c.resend = now.Add(c.cfg.Timeout / 2)
	}
	e.Wake = c.resend
	return e, nil
}
