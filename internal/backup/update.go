package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

const (
	// commitBytes bounds the work that a kill or a power cut undoes.
	commitBytes = 16 << 20
	// statePause lies between two attempts to get a snapshot.
	statePause = 250 * time.Millisecond
)

// Why Update leaves a backup without the newest entries, or without their state.
var (
	ErrDiverged = errors.New("the log does not extend it")
	ErrNoState  = errors.New("the log is pruned, so restoring it takes a snapshot that f+1 members vouched for")
)

// UnreadableError reports entries that the source could not give.
type UnreadableError struct {
	Index uint64
	Cause error
}

func (e *UnreadableError) Error() string { return fmt.Sprintf("read entry %d: %v", e.Index, e.Cause) }
func (e *UnreadableError) Unwrap() error { return e.Cause }

// Options says how to update a backup.
type Options struct {
	// From leaves out the entries before it that the backup does not hold yet.
	From uint64
	// Patience is how long to go on asking for a snapshot.
	Patience time.Duration
}

// Outcome says what an update did, beyond what the Summary shows.
type Outcome struct {
	Head source.Head
	// Added counts the new entries.
	Added uint64
	// Disputed counts the named agreements that were left out, because some members
	// report them and too few.
	Disputed int
	// NoAgreements is set if the members cannot tell their named agreements.
	NoAgreements bool
}

// updater is one run of Update.
type updater struct {
	*Backup
	Outcome
	source source.Source
	// next is the index to copy next, and goal the size to reach.
	next, goal uint64
	// uncommitted counts the bytes written since the last commit.
	uncommitted int
}

// Update adds what the source has and the backup lacks. Whatever it has copied is kept
// even if it fails, and the next Update goes on from there.
func (b *Backup) Update(ctx context.Context, from source.Source, o Options) (Outcome, error) {
	u := &updater{Backup: b, source: from}
	err := u.run(ctx, o)
	if errors.Is(err, diskerr.ErrSyncFailed) {
		// The kernel may have dropped what a commit would refer to.
		return u.Outcome, err
	}
	return u.Outcome, cmp.Or(err, u.finish())
}

func (u *updater) run(ctx context.Context, o Options) (err error) {
	u.Head, err = u.source.Head(ctx)
	if err != nil {
		return err
	}
	u.learn(u.source.Cluster())
	if last := u.last(); last != nil {
		// Only f+1 members can say where the log ends. One survivor may just lag.
		if u.Head.Whole && u.Head.Size < last.signed {
			return fmt.Errorf("%w: the log ends after %d entries, and the backup after %d", ErrDiverged, u.Head.Size, last.End.Size)
		}
		u.next = last.End.Size
	}
	if o.From > u.Head.Size {
		return fmt.Errorf("the log ends after %d entries, so it cannot be copied from index %d", u.Head.Size, o.From)
	}
	u.next, u.goal = max(u.next, o.From), u.Head.Size
	if u.last() == nil && u.goal == 0 {
		u.stretches = []stretch{{}}
	}
	if err := u.confirm(u.Head.Signed); err != nil {
		return err
	}
	if err := u.copyEntries(ctx); err != nil {
		return err
	}
	// Without the state no new entry could be restored, so a failure here must not skip it.
	unlisted := u.copyAgreements(ctx)
	return cmp.Or(u.secureState(ctx, o.Patience), unlisted)
}

// confirm compares the backup with a checkpoint that lies within it, which then also
// seals entries that had none.
func (u *updater) confirm(c ledger.Cosigned) error {
	last := u.last()
	if last == nil || c.Size == 0 || !last.Holds(c.Size) {
		return nil
	}
	frontier, err := u.reader(*last).FrontierAt(c.Size)
	if err != nil {
		return err
	}
	if frontier.Root() != c.Root {
		return fmt.Errorf("%w: their first %d entries differ", ErrDiverged, c.Size)
	}
	if c.Size >= last.signed {
		last.signed, last.seal = c.Size, source.Seal{Note: c.Note}
	}
	return nil
}

func (u *updater) copyEntries(ctx context.Context) error {
	for u.next < u.goal {
		page, err := u.source.Page(ctx, u.next)
		if pruned, ok := errors.AsType[*source.PrunedError](err); ok && pruned.First > u.next {
			u.next = pruned.First
			continue
		} else if err != nil {
			return &UnreadableError{Index: u.next, Cause: err}
		}
		u.learn(u.source.Cluster())
		if err := u.add(page); err != nil {
			return err
		}
		u.progress(Copying, u.Added, u.Added+u.goal-min(u.next, u.goal))
		if u.uncommitted >= commitBytes {
			u.uncommitted = 0
			if err := u.commit(); err != nil {
				return err
			}
		}
	}
	return nil
}

// continues reports whether the next entry belongs to the last stretch.
func (u *updater) continues() bool { return u.last() != nil && u.last().End.Size == u.next }

// add appends a page, which begins at next. The proof of a page holds the frontier
// before it, so comparing that with the backup's shows that the log extends the backup.
func (u *updater) add(page source.Page) error {
	s := stretch{Extent: blocks.Extent{Start: page.Start, End: page.Start}, signed: page.Start.Size}
	if u.continues() {
		s = *u.last()
	}
	if !s.End.Equal(page.Start) {
		return fmt.Errorf("%w: their first %d entries differ", ErrDiverged, u.next)
	}
	extent, entries, index := s.Append(page.Batches)
	if len(page.Seal.Note) > 0 {
		if err := u.checkSeal(page.Seal, extent.End); err != nil {
			return &UnreadableError{Index: u.next, Cause: err}
		}
		s.signed, s.seal = extent.End.Size, page.Seal
	} else if slices.ContainsFunc(page.Batches, func(b *atomicbcast.Batch) bool { return !u.admits(b) }) {
		return &UnreadableError{Index: u.next, Cause: errors.New("the entries from there are signed neither by the members nor by a known writer")}
	}
	if err := u.write(s.entriesFile(), entries, s.Bytes); err != nil {
		return err
	}
	if err := u.write(s.indexFile(), index, s.Blocks*blocks.SlotSize); err != nil {
		return err
	}
	s.Extent = extent
	if u.continues() {
		*u.last() = s
	} else {
		u.stretches = append(u.stretches, s)
	}
	u.Added, u.next = u.Added+extent.End.Size-u.next, extent.End.Size
	return nil
}

func (u *updater) write(name string, content []byte, offset uint64) error {
	f, err := u.file(name, u.folder.Create)
	if err != nil {
		return err
	}
	u.uncommitted += len(content)
	_, err = f.WriteAt(content, int64(offset))
	return err
}

// copyAgreements keeps what f+1 members sign. If fewer can be heard, it takes what those
// say alike, without signatures: losing a decision is worse than trusting a survivor.
// That may have been a liar, so such a word lapses once all members are heard.
func (u *updater) copyAgreements(ctx context.Context) error {
	heard, signers, err := u.source.Agreements(ctx)
	if errors.Is(err, source.ErrUnsupported) {
		u.NoAgreements = true
		return nil
	} else if err != nil {
		return fmt.Errorf("read the named agreements: %w", err)
	}
	u.learn(u.source.Cluster())
	kept, claims := map[atomicbcast.Topic]source.Agreement{}, map[atomicbcast.Topic]int{}
	allHeard := signers >= len(u.cluster.Chain.Latest().Members)
	for _, a := range u.agreements {
		if len(a.Signatures) > 0 || !allHeard {
			kept[a.Topic] = a
		}
	}
	for _, a := range heard {
		claims[a.Topic]++
	}
	for _, a := range heard {
		old, known := kept[a.Topic]
		switch {
		case len(old.Signatures) > 0:
		case u.vouched(a):
			kept[a.Topic] = a
		case !known && claims[a.Topic] == 1 && signers < u.cluster.Chain.Latest().Vouchers():
			kept[a.Topic] = source.Agreement{Agreement: a.Agreement}
		}
	}
	for topic := range claims {
		if _, known := kept[topic]; !known {
			u.Disputed++
		}
	}
	u.agreements = slices.SortedFunc(maps.Values(kept), func(a, b source.Agreement) int { return compareTopics(a.Topic, b.Topic) })
	return nil
}

// secureState makes the newest entries restorable. The earlier snapshot stays until
// then, so a backup that could be restored always can.
func (u *updater) secureState(ctx context.Context, patience time.Duration) error {
	var deadline time.Time
	for {
		if s, _, ok := u.restorable(); ok && s.End.Size == u.next {
			return nil
		}
		err := u.takeState(ctx)
		if deadline.IsZero() {
			deadline = time.Now().Add(patience)
		}
		if err != nil && (!errors.Is(err, ErrNoState) || errors.Is(err, source.ErrUnsupported) || !time.Now().Before(deadline)) {
			return err
		}
		if err != nil {
			select {
			case <-time.After(statePause):
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	}
}

// takeState tries the offers from the newest. A faulty member can make one that nobody
// serves, and a busy cluster can drop one while it is being copied.
func (u *updater) takeState(ctx context.Context) error {
	offers, err := u.source.Offers(ctx)
	if err != nil {
		return fmt.Errorf("%w, and %w", ErrNoState, err)
	}
	u.learn(u.source.Cluster())
	var states []*state
	for _, o := range offers {
		s, err := openOffer(u.cluster, o)
		if err == nil && (s.Size >= u.next || u.continues() && u.last().Holds(s.Size)) {
			states = append(states, s)
		}
	}
	slices.SortFunc(states, func(a, b *state) int { return cmp.Compare(b.Instance, a.Instance) })
	err = fmt.Errorf("%w, and there is none for the entries that are left", ErrNoState)
	for _, s := range states {
		err = u.adopt(ctx, s)
		if !errors.Is(err, ErrNoState) {
			break
		}
	}
	return err
}

// adopt copies a snapshot, and the entries up to it.
func (u *updater) adopt(ctx context.Context, s *state) error {
	for i, sum := range s.Chunks {
		// A chunk that an earlier run left is written again: if that run's sync failed,
		// it may be only in memory.
		chunk, err := u.chunk(s, i)
		if err != nil {
			chunk, err = u.source.Chunk(ctx, s.Instance, i, sum)
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), fmt.Errorf("%w, and the newest cannot be read: %w", ErrNoState, err))
		}
		offset := uint64(i) * uint64(s.ChunkSize)
		if err := u.write(s.file(), chunk, offset); err != nil {
			return err
		}
		u.progress(FetchingState, offset+uint64(len(chunk)), s.Length)
	}
	u.goal = max(u.goal, s.Size)
	if err := u.copyEntries(ctx); err != nil {
		return err
	}
	if !u.continues() && u.next == s.Size {
		u.stretches = append(u.stretches, stretch{Extent: blocks.Extent{Start: s.frontier, End: s.frontier}, signed: s.Size})
	}
	if !u.continues() || !u.last().Holds(s.Size) {
		return fmt.Errorf("%w, and the members prune faster than the backup copies: raise their retain", ErrNoState)
	}
	frontier, err := u.reader(*u.last()).FrontierAt(s.Size)
	if err != nil {
		return err
	}
	if !frontier.Equal(s.frontier) {
		return fmt.Errorf("%w: their first %d entries differ", ErrDiverged, s.Size)
	}
	u.state = s
	return nil
}

// finish commits, and then frees what the manifest does not refer to.
func (u *updater) finish() error {
	if last := u.last(); last != nil && last.Blocks > 0 {
		// On a full disk this makes room for the manifest.
		for name, length := range map[string]uint64{last.entriesFile(): last.Bytes, last.indexFile(): last.Blocks * blocks.SlotSize} {
			if err := u.files[name].Truncate(int64(length)); err != nil {
				return err
			}
		}
	}
	if err := u.commit(); err != nil {
		return err
	}
	if s, _, ok := u.restorable(); !ok || s.End.Size != u.next {
		return nil // The next run may go on with a snapshot that is half copied.
	}
	names, err := u.folder.List()
	for _, name := range names {
		if strings.HasPrefix(name, statePrefix) && (u.state == nil || name != u.state.file()) {
			err = errors.Join(err, u.folder.Remove(name))
		}
	}
	return err
}
