package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/replica"
)

// Why a backup cannot be restored.
var (
	ErrUnfinished = errors.New("it is unfinished")
	ErrFeatures   = errors.New("the old cluster had features on that the new one would lack")
)

// Restoration is all that a new cluster takes over from a backup. It reads from the
// backup, which must stay open.
type Restoration struct {
	// From goes into the cluster file, and Image into the members' data folders.
	From  *restored.From
	Image *base.Image
}

// Restore prepares a new cluster whose application has those features, oldest first.
func (b *Backup) Restore(ctx context.Context, application []string) (Restoration, error) {
	s, snapshot, ok := b.restorable()
	if !ok {
		return Restoration{}, ErrUnfinished
	}
	program, err := feature.NewProgram(application)
	if err != nil {
		return Restoration{}, err
	}
	history, err := b.features(ctx, s, snapshot, program)
	if err != nil {
		return Restoration{}, err
	}
	if lacking := history.Latest().Without(program.Supported()); len(lacking) > 0 {
		return Restoration{}, fmt.Errorf("%w: %v", ErrFeatures, lacking)
	}
	image, err := b.Image(ctx)
	if err != nil {
		return Restoration{}, err
	}
	end := ledger.Checkpoint{Size: s.End.Size, Root: s.End.Root()}
	from := &restored.From{Cluster: b.cluster.ID, Checkpoint: end, Pruned: s.Start, Base: image.Sum(), Features: history}
	return Restoration{From: from, Image: image}, nil
}

// Image returns the base of any cluster that is restored from the backup as it is now.
func (b *Backup) Image(ctx context.Context) (*base.Image, error) {
	s, snapshot, ok := b.restorable()
	if !ok {
		return nil, ErrUnfinished
	}
	content := base.Content{Log: s.Extent, Entries: lazyFile{b, s.entriesFile()}, Index: lazyFile{b, s.indexFile()}}
	if snapshot != nil {
		state, _, err := replica.SplitSnapshot(b.body(snapshot))
		if err != nil {
			return nil, fmt.Errorf("its snapshot: %w", err)
		}
		content.State, content.Applied = state, snapshot.Size
	}
	for _, a := range b.agreements {
		content.Agreements = append(content.Agreements, a.Agreement)
	}
	return base.NewImage(content, func(done, total uint64) error {
		b.progress(Preparing, done, total)
		return context.Cause(ctx)
	})
}

func (b *Backup) body(s *state) *io.SectionReader {
	return io.NewSectionReader(lazyFile{b, s.file()}, 0, int64(s.Length))
}

// features works out which were on for each command that the new members will replay. An
// application acts differently under each set, so without that its state would differ.
func (b *Backup) features(ctx context.Context, s stretch, snapshot *state, program feature.Program) (feature.History, error) {
	history, from, err := b.firstFeatures(snapshot, program)
	if err != nil {
		return nil, err
	}
	// Only one change can follow each roster, and it is the first that is valid.
	switched := map[uint64]bool{}
	for batch, err := range b.reader(s).Batches(from) {
		if err := errors.Join(err, context.Cause(ctx)); err != nil {
			return nil, err
		}
		b.progress(Searching, batch.First-min(from, batch.First), s.End.Size-from)
		if batch.Kind != atomicbcast.Change {
			continue
		}
		entries, err := atomicbcast.BatchEntries(batch.Bytes())
		if err != nil {
			return nil, err
		}
		for e := range entries {
			c, err := roster.ParseChange(e.Data)
			if err != nil || switched[c.Version] || len(c.Features.Without(history.Latest())) == 0 {
				continue
			}
			if since, ok := tookEffect(b.cluster.Chain, c, batch.First); ok {
				history, switched[c.Version] = history.With(since, c.Features), true
			}
		}
	}
	return history, nil
}

// firstFeatures returns the history up to an index, from which switches are in the log.
func (b *Backup) firstFeatures(snapshot *state, program feature.Program) (history feature.History, from uint64, err error) {
	if snapshot != nil {
		_, on, err := replica.SplitSnapshot(b.body(snapshot))
		return history.With(snapshot.Size, on), snapshot.Size, err
	}
	founding, err := program.Founding(b.cluster.Seed)
	if err != nil {
		return nil, 0, fmt.Errorf("%w, from when it was made", ErrFeatures)
	}
	if earlier := b.cluster.Restored; earlier != nil {
		history, from = earlier.Features, earlier.Size
	}
	return history.With(from, founding), from, nil
}

// tookEffect reports whether the members accepted the change at an index as a switch, and
// from which index it held. That is the end of its instance, which the next roster names.
func tookEffect(chain roster.Chain, c *roster.Change, index uint64) (since uint64, ok bool) {
	before := chain.At(index + 1)
	if c.Op != roster.Switch || before.Approved(c, nil) != nil || before.Supported(c, nil) != nil {
		return 0, false
	}
	if before == chain.Latest() {
		// The cluster ended before it handed over, so nothing after this instance is signed.
		return index + 1, true
	}
	made, err := before.Apply(c)
	if err != nil {
		return 0, false
	}
	next := chain[before.Version+1].Roster
	made.From, made.Restarts = next.From, next.Restarts
	return next.From, bytes.Equal(made.Statement(), next.Statement())
}
