package base

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// Replay brings an application from its initial state to that at the end of the base. It
// returns the frontier there, and the named agreements. setFeatures is called as the old
// members called app.Upgradable's method.
//
// Old changes of membership are passed over: the new members come from their own file.
func (b *Base) Replay(
	application app.Application, clientName func(atomicbcast.ClientKey) string, setFeatures func(feature.Set) error,
) (end ledger.Frontier, agreements []atomicbcast.Agreement, err error) {
	o, err := b.open()
	if err != nil {
		return end, nil, err
	}
	if o.log.End.Size != b.from.Size || o.log.End.Root() != b.from.Root || !o.log.Start.Equal(b.from.Pruned) {
		return end, nil, errors.New("it is not the log whose size and root the cluster file gives: restore the backup again")
	}
	if err := b.restoreState(o, application); err != nil {
		return end, nil, err
	}
	features := switcher{history: b.from.Features, set: setFeatures}
	if err := features.begin(o.applied); err != nil {
		return end, nil, err
	}
	for batch, err := range o.reader.Batches(o.applied) {
		if err == nil {
			err = features.reach(batch.First)
		}
		if err == nil && batch.Kind == atomicbcast.Command {
			err = apply(application, clientName, batch)
		}
		if err != nil {
			return end, nil, err
		}
	}
	if err := features.reach(o.log.End.Size); err != nil {
		return end, nil, err
	}
	agreements, err = b.agreements(o)
	return o.log.End, agreements, err
}

func (b *Base) restoreState(o *opened, application app.Application) error {
	if o.applied == 0 {
		return nil
	}
	state := &watched{Reader: b.section(o.state())}
	err := application.Restore(state)
	if state.failure != nil {
		return state.failure
	} else if err != nil {
		return fmt.Errorf("the application refuses the restored state; run the one that the old cluster ran: %w", err)
	}
	return nil
}

func apply(application app.Application, clientName func(atomicbcast.ClientKey) string, batch blocks.Placed) error {
	commands, err := atomicbcast.BatchEntries(batch.Bytes())
	if err != nil {
		return err
	}
	for c := range commands {
		// The block is cached for readers, so the application gets a copy.
		application.Apply(app.Command{Index: batch.First, Client: clientName(c.Client), Data: slices.Clone(c.Data)})
	}
	return nil
}

func (b *Base) agreements(o *opened) (agreements []atomicbcast.Agreement, err error) {
	encoded, err := io.ReadAll(b.section(o.agreements()))
	if err != nil {
		return nil, err
	}
	r := codec.NewReader(encoded)
	for r.Remaining() > 0 && r.Err() == nil {
		agreements = append(agreements, blocks.DecodeAgreement(r))
	}
	return agreements, r.Close()
}

// switcher repeats the old cluster's switches of features.
type switcher struct {
	// history holds those that are yet to come.
	history feature.History
	set     func(feature.Set) error
}

// begin sets what was on at the first index, even if that is nothing.
func (s *switcher) begin(index uint64) error {
	on := s.history.At(index)
	for len(s.history) > 0 && s.history[0].Index <= index {
		s.history = s.history[1:]
	}
	return s.set(on)
}

func (s *switcher) reach(index uint64) error {
	for ; len(s.history) > 0 && s.history[0].Index <= index; s.history = s.history[1:] {
		if err := s.set(s.history[0].On); err != nil {
			return err
		}
	}
	return nil
}

// watched remembers a failed read, which an application need not pass on as it is.
type watched struct {
	io.Reader
	failure error
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.failure = err
	}
	return n, err
}
