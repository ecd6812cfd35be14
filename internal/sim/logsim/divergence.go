package logsim

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	// falseManifests has the liars sign snapshots that nobody took, offer them, and claim
	// to have found the members' states to differ.
	falseManifests = "false-manifests"
	// wrongApplication gives one member, which counts among the f, an application of its
	// own. The other liars sign false manifests, and that member's. In some runs there
	// are no liars, and every member's application is different.
	wrongApplication = "wrong-application"
)

// quirk is what is wrong with a host's application. Its zero value is nothing.
type quirk struct {
	// twist goes into the state, and padding after it into each snapshot. That shifts the
	// instances at which the member takes them.
	twist   byte
	padding int
	// strict is set if it refuses a snapshot with padding.
	strict bool
	// tainted is set until a state that the wrong application made has been replaced.
	tainted bool
	// from is the snapshot that the process started with.
	from uint64
}

// twisted is digest, with a quirk.
type twisted struct {
	*digest
	quirk
}

// given returns the configuration with the quirk in its application.
func (q *quirk) given(cfg replica.Config) replica.Config {
	if right, ok := cfg.Application.(*digest); ok {
		cfg.Application = &twisted{right, *q}
	}
	return cfg
}

// wrung returns the state with the twist hashed in, so that no two twists cancel out.
func (t *twisted) wrung() [sha256.Size]byte {
	if t.twist == 0 {
		return t.sum
	}
	return sha256.Sum256(append(t.sum[:], t.twist))
}

func (t *twisted) Apply(c app.Command) []byte {
	t.sum = t.wrung()
	return t.digest.Apply(c)
}

func (t *twisted) Snapshot(w io.Writer) error {
	written := t.wrung()
	_, err := w.Write(append(written[:], make([]byte, t.padding)...))
	return err
}

func (t *twisted) Restore(r io.Reader) error {
	err := t.digest.Restore(r)
	if rest, _ := io.Copy(io.Discard, r); t.strict && rest > 0 {
		return errors.New("the snapshot has padding")
	}
	return err
}

// drawLiars leaves room for a member with a wrong application.
func (r *run) drawLiars() []int {
	f := consensus.Faults(r.Nodes)
	switch {
	case r.Adversary == blackout:
		return nil
	case r.Adversary != wrongApplication:
		return r.Liars(f)
	}
	r.nondeterministic = f > 0 && r.Chance(0.25)
	if r.nondeterministic || f < 2 {
		return nil
	}
	return r.Liars(f - 1)
}

// planQuirks takes the place of the faults that would count among the f.
func (r *run) planQuirks() {
	if consensus.Faults(r.Nodes) == 0 {
		return
	}
	r.interval = sim.Pick[uint64](r.World, 1, 20<<10)
	if r.nondeterministic {
		for _, h := range r.hosts {
			h.quirk = quirk{twist: byte(h.party), tainted: true}
			h.watchFinding()
		}
		return
	}
	h := sim.Pick(r.World, r.seated()...)
	h.quirk = quirk{twist: 1, padding: sim.Pick(r.World, 0, 0, 3<<10, 12<<10), tainted: true}
	h.watchFinding()
	if r.Chance(0.3) {
		r.admin.planned++
		r.After(r.Between(0, r.Storm()), func() {
			r.admin.planned--
			r.admin.add()
		})
	}
}

// watchFinding is an operator who does what the member advises. In the storm it sometimes
// forgets to correct the application.
func (h *host) watchFinding() {
	if h.quirk.twist == 0 {
		return
	}
	h.After(h.Between(timeout, 6*timeout), h.watchFinding)
	if h.replica == nil {
		return
	}
	if f := h.replica.Finding(); f.Mend || (f.Kind != divergence.Diverged && f.Kind != divergence.Split) {
		return
	}
	h.stop(h.Between(0, timeout))
	h.folder.SetHook(nil)
	f, err := divergence.RequestMend(h.folder, h.Chance(0.2))
	h.folder.SetHook(h.beforeWrite)
	switch {
	case errors.Is(err, divergence.ErrNoFinding):
		// It had yet to store it.
	case err != nil:
		h.Fail("mending", "member %d cannot be asked to mend its state: %v", h.number, err)
	case h.Storm() > 0 && !h.nondeterministic && h.Chance(0.3):
		h.Count("state: mended with the wrong application")
	default:
		h.Note(h.party, "gets the right application, and is to mend its state: %s", f.Kind)
		h.quirk.twist, h.quirk.padding, h.quirk.strict = 0, 0, h.Chance(0.3)
	}
}

// started runs when a process has opened its folder. From when its state has been replaced,
// the oracle compares it with the others'.
func (q *quirk) started(h *host) {
	q.from = slices.Max(append(h.replica.Store().Snapshots(), 0))
	if !q.tainted || q.twist != 0 || h.replica.Finding().Mend {
		return
	}
	h.Count("state: mended")
	q.tainted = false
	if first := h.replica.Log().Tree().First(); first > 0 && h.retain == 0 {
		h.Fail("mending", "member %d keeps every message, and has lost those before index %d", h.number, first)
	}
}

// checkFinding holds a member's finding against the truth, after each step.
func (o *oracle) checkFinding(h *host) {
	f := h.replica.Finding()
	if f.Kind == divergence.None {
		return
	}
	o.Count("state: " + f.Kind.String())
	switch {
	case !h.quirk.tainted && (!o.nondeterministic || f.Kind == divergence.Diverged):
		o.Fail("no false finding", "member %d has the right state, and says: %s", h.number, f)
	case f.Kind == divergence.Split && !o.nondeterministic:
		o.Fail("no false finding", "only member %d is wrong, and it says: %s", h.number, f)
	}
	_, err := h.replica.Result(atomicbcast.Session{}, 0, 0)
	if f.Kind == divergence.Diverged && !errors.Is(err, replica.ErrDiverged) {
		o.Fail("divergence", "member %d has diverged, and still gives out results", h.number)
	}
}

// checkVouching runs for each statement that a member signs.
func (o *oracle) checkVouching(h *host, statement []byte) {
	if !h.quirk.tainted || h.replica == nil || h.replica.Finding().Kind != divergence.Diverged {
		return
	}
	if empty := roster.SnapshotStatement(cluster, [32]byte{}); bytes.HasPrefix(statement, empty[:len(empty)-32]) {
		o.Fail("divergence", "member %d has diverged, and still vouches for its snapshots", h.number)
	}
}

// unmended says what is left to do about a member's state, if anything.
func (r *run) unmended() string {
	for _, h := range r.seated() {
		switch {
		case h.replica == nil:
			return fmt.Sprintf("member %d is down", h.number)
		case h.replica.Finding().Kind != divergence.None:
			return fmt.Sprintf("member %d says: %s", h.number, h.replica.Finding())
		case h.quirk.tainted && h.hasEvidence():
			return fmt.Sprintf("member %d has not noticed that its state differs", h.number)
		}
	}
	return ""
}

// hasEvidence reports whether the others' newest snapshot shows the host's state to be
// wrong. It cannot compare one from before the snapshot that it started with.
func (h *host) hasEvidence() bool {
	held := h.replica.Store()
	if h.nondeterministic {
		// Its newest is the right one if it came by a state transfer.
		own, err := held.Manifest(slices.Max(append(held.Snapshots(), 0)))
		return err == nil && own.Sum() != h.oracle.snapshots[own.Instance]
	}
	newest := slices.Max(append(slices.Collect(maps.Keys(h.oracle.snapshots)), 0))
	own, err := held.Manifest(newest)
	return newest > 0 && newest >= h.quirk.from && (err != nil || own.Sum() != h.oracle.snapshots[newest])
}

// feign rewrites what a liar's report says about snapshots.
func (l *liar) feign(r *wire.Report) {
	l.Count("liar: false manifest signed")
	r.Finding = sim.Pick(l.World, wire.Report_FINDING_OUTVOTED, wire.Report_FINDING_SPLIT, wire.Report_FINDING_DIVERGED)
	for _, s := range r.GetSnapshots() {
		s.Signature = signer(l.key)(roster.SnapshotStatement(cluster, [32]byte{byte(l.Rand.IntN(2))}))
		s.Subject = sim.Pick(l.World, s.GetSubject(), s.GetSubject(), s.GetSubject()-1, r.GetDecided())
	}
	for _, h := range l.hosts {
		if !h.quirk.tainted || h.replica == nil || l.Chance(0.3) {
			continue
		}
		held := h.replica.Store()
		if m, err := held.Manifest(slices.Max(append(held.Snapshots(), 0))); err == nil {
			l.Count("liar: wrong state vouched for")
			r.Snapshots = []*wire.Signature{{Subject: m.Instance, Signature: signer(l.key)(roster.SnapshotStatement(cluster, m.Sum()))}}
		}
	}
}
