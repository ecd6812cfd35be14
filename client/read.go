package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// ReadOptions says what to read.
type ReadOptions struct {
	// From is the first index wanted. To resume, give the last index seen plus one.
	From uint64
	// Follow goes on with new entries as they are ordered. It outlasts any
	// outage, and ends only with its context or a final refusal.
	Follow bool
	// Member, unless it is 0, reads that member's own copy, which works even if
	// no other is up. The entries are verified all the same, but a member that
	// lags or lies may end them early.
	Member int
}

// Read returns verified entries in order and without a gap. Unless it follows, it
// ends with the checkpoint that was newest when it began, so it includes all that
// was acknowledged by then. An error is the last thing that it yields.
//
// Nothing is held for a reader between pages, so it may be as slow as it likes.
func (c *Client) Read(ctx context.Context, options ReadOptions) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for page, err := range c.ReadPages(ctx, options) {
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, entry := range page {
				if !yield(entry, nil) {
					return
				}
			}
		}
	}
}

// ReadPages is Read, but yields together the entries that arrived together. The
// end of a page is the time to flush output.
func (c *Client) ReadPages(ctx context.Context, options ReadOptions) iter.Seq2[[]Entry, error] {
	return func(yield func([]Entry, error) bool) {
		r := &reader{client: c, options: options, next: options.From, end: ledger.MaxSize}
		err := r.begin(ctx)
		for err == nil && r.next < r.end {
			var page []Entry
			page, err = r.fetch(ctx)
			if len(page) > 0 && !yield(page, nil) {
				return
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

type reader struct {
	client    *Client
	options   ReadOptions
	next, end uint64
	// known is the largest checkpoint so far, which later ones must extend.
	known ledger.Checkpoint
	// only is the member of ReadOptions.Member.
	only *member

	source *member
	since  time.Time
}

// errBehind blames a member that lacks an entry known to exist.
var errBehind = fmt.Errorf("%w: it does not have the entry yet", errSlow)

func (r *reader) begin(ctx context.Context) (err error) {
	c := r.client
	if err := c.identity.mayRead(ctx, c.directory); err != nil {
		return err
	}
	if r.options.Member != 0 {
		r.only, err = c.directory.find(ctx, r.options.Member)
		if err != nil {
			return err
		}
	}
	if r.options.Follow {
		return nil
	}
	mode := heads.Newest
	if r.only != nil {
		mode = heads.OneCopy
	}
	head, err := pollHeads(ctx, c.directory, mode)
	r.known, r.end = head.Checkpoint, head.Size
	if err == nil && r.only != nil && r.next >= r.end {
		// Even an empty copy must be that member's word.
		err = c.directory.askAny(ctx, r.only, nil, func(ctx context.Context, m *member) error {
			a, err := m.head(ctx, &wire.HeadRequest{})
			if a != nil {
				return nil
			}
			return err
		})
	}
	return err
}

// fetch returns the next page, which is empty if there is nothing new.
func (r *reader) fetch(ctx context.Context) (page []Entry, err error) {
	asked := time.Now()
	err = r.client.directory.askAny(ctx, r.only, r.sources, func(ctx context.Context, m *member) (err error) {
		if m != r.source {
			r.source, r.since = m, time.Now()
		}
		page, err = r.ask(ctx, m)
		if err == nil && len(page) == 0 && r.only == nil && r.next < r.known.Size {
			return errBehind
		}
		return err
	})
	switch {
	case r.options.Follow && errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil:
		return nil, nil
	case err != nil:
		return nil, err
	case len(page) > 0:
		r.next += uint64(len(page))
	case r.options.Follow:
		// A liar that answers "nothing" at once must not make the reader spin.
		pause(ctx, retryPause-time.Since(asked))
		r.since = time.Time{}
	default:
		// The member has had its moment to catch up, so its copy ends here.
		r.end = r.next
	}
	return page, nil
}

// sources orders the members for the next page. A reader stays with none for
// long, since it cannot tell that one is holding entries back.
func (r *reader) sources() []*member {
	members := r.client.directory.inTurn(r.source)
	if i := slices.Index(members, r.source); i >= 0 && time.Since(r.since) < wire.Poll {
		members = slices.Insert(slices.Delete(members, i, i+1), 0, r.source)
	}
	return members
}

func (r *reader) ask(ctx context.Context, m *member) ([]Entry, error) {
	a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Read{Read: &wire.ReadRequest{From: r.next, KnownSize: r.known.Size}}})
	response := a.GetRead()
	switch {
	case err != nil:
		return nil, err
	case response == nil:
		return nil, errWrongAnswer
	case len(a.body) == 0:
		return nil, nil
	}
	checkpoint, err := m.believeOrProve(ctx, response.GetCheckpoint())
	if err != nil {
		return nil, err
	}
	page, err := verifyPage(checkpoint.Checkpoint, response, a.body, r.next)
	if err == nil {
		err = r.advance(checkpoint.Checkpoint, response.GetConsistency())
	}
	if err != nil {
		return nil, falseAnswer(err)
	}
	return page[:min(uint64(len(page)), r.end-r.next)], nil
}

// advance checks a checkpoint against the last. A member that has pruned the last
// one has no proof, and then the signatures alone vouch for the new one.
func (r *reader) advance(checkpoint ledger.Checkpoint, consistency []byte) error {
	if checkpoint.Size <= r.known.Size {
		return nil
	}
	if len(consistency) > 0 {
		proof, err := ledger.SplitHashes(consistency)
		if err == nil {
			err = checkpoint.VerifyExtends(r.known, proof)
		}
		if err != nil {
			return fmt.Errorf("the log of %d entries does not extend that of %d: %w", checkpoint.Size, r.known.Size, err)
		}
	}
	r.known = checkpoint
	return nil
}
