package replica

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// ErrRewound is Open's error once it has dropped the snapshots of a wrong state. Open the
// folder again, with the application in its initial state.
var ErrRewound = errors.New("this member's state is mended: it goes back to the last state that was agreed on, and applies its log from there")

// comparer joins package divergence to the store and the links.
type comparer struct {
	*divergence.Machine
	r *Replica
}

// newComparer takes up the stored finding. The member goes on from that snapshot, or from
// the start of the log if that is nil.
func newComparer(r *Replica, from *store.Manifest) (*comparer, error) {
	content, err := readSmallFile(r.folder, divergence.File, &r.out.Out)
	if damage, ok := errors.AsType[*store.DamageError](err); ok {
		// The peers supply the evidence again.
		r.out.Note(step.Warning, "%v; the member compares its state with the others' afresh", damage)
		content, err = nil, divergence.Finding{}.Save(r.folder)
	}
	if err != nil {
		return nil, err
	}
	finding, err := divergence.Decode(content)
	if err != nil {
		return nil, err
	}
	if finding.Mend {
		r.out.Note(step.Warning, "%s", finding)
	} else if finding.Kind != divergence.None {
		r.out.Note(step.Alarm, "as was found before this start, %s", finding)
	}
	r.vouching.Abstain(finding.Wrong())
	cfg := divergence.Config{Cluster: r.cluster, Member: r.cfg.Member, Verify: r.cfg.Verify, Timeout: r.cfg.Timeout}
	return &comparer{divergence.New(cfg, finding, from), r}, nil
}

// restore sets up the replicated state, unless the operator has asked to have it mended
// and that cannot wait for a peer's snapshot: there is none to wait for, or the corrected
// application refuses what the wrong one wrote.
func (c *comparer) restore(from *store.Manifest) error {
	mends := c.Finding().Mend && !c.r.cfg.Store.ReadOnly
	if mends && !c.Finding().Rivalled() {
		return c.rewind()
	}
	err := c.r.restore(from)
	if mends && errors.Is(err, errStateRefused) {
		return c.rewind()
	} else if err != nil {
		return fmt.Errorf("restore the latest snapshot: %w", err)
	}
	return nil
}

// rewind mends the state without a peer: it goes back to the last own snapshot that f+1
// members have signed, or else to the start of the log. It returns ErrRewound if all goes well.
func (c *comparer) rewind() error {
	held := c.r.store
	instance := held.Base().Instance
	for _, candidate := range slices.Backward(held.Snapshots()) {
		if _, err := held.Vouchers(candidate); err == nil && !c.Finding().SelfVouched() {
			instance = candidate
			break
		}
	}
	if err := held.Rewind(instance); err != nil {
		return err
	}
	if err := c.forget(); err != nil {
		return err
	}
	return ErrRewound
}

// forget removes the stored finding, once the state that it is about has been replaced. After
// a crash in between, the member mends once more, or the finding lapses.
func (c *comparer) forget() error {
	if c.Finding().Kind == divergence.None {
		return nil
	}
	return divergence.Finding{}.Save(c.r.folder)
}

func (c *comparer) step() {
	r := c.r
	if r.transfer.Stranded() || r.err != nil {
		return
	}
	newest := r.epochs.Roster()
	if latest := r.records.Chain.Latest(); latest.Version > newest.Version {
		newest = latest
	}
	v := divergence.View{Decided: r.core.Decided(), Size: r.log.tree.Size(), Roster: newest, Rosters: r.epochs, Peers: r.peers}
	if c.Finding().Mend {
		v.Base = r.store.Base().Instance // This copies a manifest, which is too much for every step.
	}
	e := c.Step(r.now, v)
	r.out.Merge(e.Out)
	for _, peer := range e.Ask {
		r.send(peer, snapshotPull())
	}
	if e.Changed {
		finding := c.Finding()
		r.vouching.Abstain(finding.Wrong())
		r.later(job{run: func() error { return finding.Save(r.folder) }})
		r.reportDue = true
	}
}

func (c *comparer) offered(peer int, offer *wire.SnapshotOffer, manifest []byte) {
	if !c.WantsOffer(peer) {
		return
	}
	if m, signatures, ok := parseOffer(offer.GetVouchers(), manifest); ok {
		c.Offered(peer, m, signatures)
	}
}

// Finding returns what the member has found out about its state.
func (r *Replica) Finding() divergence.Finding { return r.divergence.Finding() }
