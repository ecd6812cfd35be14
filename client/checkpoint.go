package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Checkpoint is the state of the log at one size, signed by f+1 members. The
// zero value stands for the empty log.
type Checkpoint struct {
	Size uint64
	// Root is the RFC 6962 Merkle root of the first Size entries.
	Root [32]byte
	// Note is the checkpoint as a signed note.
	Note []byte
	// Text is what to keep for a Verifier: the note, after the handovers that
	// lead to its signers if the cluster has changed.
	Text []byte
	// Signers lists the members that signed it.
	Signers []int
}

func (v view) export(c ledger.Cosigned) Checkpoint {
	return Checkpoint{Size: c.Size, Root: c.Root, Note: bytes.Clone(c.Note), Text: v.attach(c.Size, c.Note), Signers: slices.Clone(c.Signers)}
}

// Checkpoint returns the newest checkpoint. It needs f+1 members, and covers all
// that was acknowledged before the call as long as the correct ones answer. One
// that restarted in mid-vote answers only once the cluster has ordered again.
func (c *Client) Checkpoint(ctx context.Context) (Checkpoint, error) {
	head, err := c.survey(ctx, false, true)
	return c.present().export(head), err
}

const (
	// grace is how long a thorough survey waits for the members beyond those it needs.
	grace = 500 * time.Millisecond
	// settling is the same for a member that says it is unsettled. It covers the wait
	// of one that has restarted, on default settings. A liar can ask for it too.
	settling = 4 * time.Second
)

// survey returns the largest checkpoint that the members show, once f+1 have
// answered, or anyOne. A thorough survey also hears the rest if they answer soon:
// the first f+1 might be f liars and one correct member that lags.
func (c *Client) survey(ctx context.Context, anyOne, thorough bool) (ledger.Cosigned, error) {
	return underOneMembership(ctx, c, func(ctx context.Context, p *membership) (ledger.Cosigned, error) {
		began, needed := time.Now(), p.quorum()
		if anyOne {
			needed = 1
		}
		replies := askAll(ctx, c, p.members, func(ctx context.Context, m *member) (ledger.Cosigned, error) {
			return c.head(ctx, m, thorough)
		})
		var late, tooLate <-chan time.Time
		heard, answered, unsettled, refusals := map[*member]bool{}, map[*member]bool{}, map[*member]bool{}, tally{}
		for waiting, patient := thorough, true; len(answered) < needed || (waiting && len(heard) < len(p.members)) || (patient && len(unsettled) > 0); {
			select {
			case r := <-replies:
				heard[r.member] = true
				refusals.note(r.member, r.err)
				if err := refusals.verdict(p); err != nil && len(answered) < needed {
					return ledger.Cosigned{}, err
				}
				if delete(unsettled, r.member); errors.Is(r.err, errUnsettled) {
					unsettled[r.member] = true
				}
				if r.err == nil || (anyOne && unsettled[r.member]) {
					answered[r.member] = true
				}
				if len(answered) == needed && late == nil {
					late, tooLate = time.After(max(grace, time.Since(began))), time.After(withinHalf(ctx, settling))
				}
			case <-late:
				waiting = false
			case <-tooLate:
				patient = false
			case <-p.superseded:
				return ledger.Cosigned{}, errSuperseded
			case <-ctx.Done():
				return ledger.Cosigned{}, refusals.explain(p, c.stopped(ctx))
			}
		}
		return c.newest.afterSurvey(!anyOne), nil
	})
}

// withinHalf shortens d to half the time that ctx has left.
func withinHalf(ctx context.Context, d time.Duration) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return min(d, time.Until(deadline)/2)
	}
	return d
}

func (c *Client) head(ctx context.Context, m *member, settle bool) (head ledger.Cosigned, err error) {
	a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Head{Head: &wire.HeadRequest{Settle: settle}}})
	switch {
	case err != nil:
		return ledger.Cosigned{}, err
	case a.GetHead() == nil:
		return ledger.Cosigned{}, errWrongAnswer
	}
	if note := a.GetHead().GetCheckpoint(); len(note) > 0 {
		head, err = c.open(note)
	}
	if err == nil && a.GetHead().GetUnsettled() {
		err = errUnsettled
	}
	return head, err
}

var (
	errWrongAnswer = falseAnswer(errors.New("it answers another request"))
	errUnsettled   = fmt.Errorf("%w: it has restarted, and the cluster must order again before it knows where the log ends", errSlow)
)

// open verifies a checkpoint that a member sent.
func (c *Client) open(note []byte) (ledger.Cosigned, error) {
	checkpoint, err := c.present().open(note)
	if err == nil {
		err = c.newest.observe(checkpoint)
	}
	if err != nil {
		return ledger.Cosigned{}, falseAnswer(err)
	}
	return checkpoint, nil
}

// newest is the largest checkpoint that the client has seen, so that its view of
// the log never goes back.
type newest struct {
	mu         sync.Mutex
	checkpoint ledger.Cosigned
	surveyed   time.Time
}

func (n *newest) observe(c ledger.Cosigned) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case c.Size > n.checkpoint.Size:
		n.checkpoint = c
	case c.Size > 0 && c.Size == n.checkpoint.Size && c.Root != n.checkpoint.Root:
		return errors.New("two cosigned checkpoints of one size differ, so more than f members are faulty")
	}
	return nil
}

func (n *newest) afterSurvey(byQuorum bool) ledger.Cosigned {
	n.mu.Lock()
	defer n.mu.Unlock()
	if byQuorum {
		n.surveyed = time.Now()
	}
	return n.checkpoint
}

// recentSize returns a size that the log had reached within the last moment.
func (c *Client) recentSize(ctx context.Context) (uint64, error) {
	c.newest.mu.Lock()
	size, age := c.newest.checkpoint.Size, time.Since(c.newest.surveyed)
	c.newest.mu.Unlock()
	if age < safeIdle/2 {
		return size, nil
	}
	head, err := c.survey(ctx, false, false)
	return head.Size, err
}

func (n *newest) size() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.checkpoint.Size
}
