package logsim

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	// falseSupport has the liars forge the support of members that have given none.
	falseSupport = "false-support"
	// Every build supports oldFeature. Only an upgraded one supports newFeature.
	oldFeature, newFeature = "old", "new"
	// unparsed is the first release's result for any switch.
	unparsed = "this is not a membership change"
)

// digest is an application whose every result depends on all commands before, and on
// the features that were on for each.
type digest struct {
	sum [sha256.Size]byte
	// on is no part of its snapshot.
	on       []string
	outdated bool
}

func (d *digest) Apply(c app.Command) []byte {
	d.sum = sha256.Sum256(fmt.Appendf(d.sum[:], "%d %s %s %s", c.Index, c.Client, c.Data, d.on))
	return slices.Clone(d.sum[:8])
}

func (d *digest) Snapshot(w io.Writer) error {
	_, err := w.Write(d.sum[:])
	return err
}

func (d *digest) Restore(r io.Reader) error {
	_, err := io.ReadFull(r, d.sum[:])
	return err
}

func (d *digest) Features() []string {
	if d.outdated {
		return []string{oldFeature}
	}
	return []string{oldFeature, newFeature}
}

func (d *digest) SetFeatures(on []string) { d.on = on }

// withBuild gives a member the old or the new build of the application.
func (r *run) withBuild(cfg replica.Config, outdated bool) replica.Config {
	application := &digest{outdated: outdated}
	program, err := feature.NewProgram(application.Features())
	if err != nil {
		r.Fail("features", "%v", err)
	}
	cfg.Application, cfg.Program, cfg.Founding = application, program, r.oracle.founding
	return cfg
}

// planSwitch has the admin switch newFeature on between its other changes. Some members
// have yet to be upgraded then.
func (a *admin) planSwitch() {
	if a.Chance(0.3) {
		a.oracle.founding = feature.Set{oldFeature}
	}
	for _, h := range a.seated() {
		h.outdated = a.Chance(0.3)
	}
	a.switches = 3
	a.planned++
}

// switchOn asks all members for their support, and orders the switch with whatever it
// gets, as a careless admin would. It upgrades those that refuse, and tries again.
func (a *admin) switchOn() {
	a.switches--
	c := a.approvedSwitch(newFeature)
	support, complete := roster.Signatures{}, true
	for _, m := range a.roster.Members {
		h := a.hostOf(m)
		support[m.Number] = h.support(c)
		if support[m.Number] == nil {
			support[m.Number], complete = a.forgeSupport(h, c), false
		}
	}
	c.Support = support
	if complete {
		a.switches = 0
		a.order("switch", c)
		return
	}
	a.Count("admin: switch without all")
	a.Note(a.party, "switches without the support of all")
	a.oracle.unsupported[string(c.Bytes())] = true
	a.submit(atomicbcast.Change, c.Bytes())
	for _, h := range a.seated() {
		if h.outdated {
			a.After(a.Between(0, 2*timeout), h.upgrade)
		}
	}
	if a.switches > 0 {
		a.planned++
	}
}

func (a *admin) approvedSwitch(name string) *roster.Change {
	c := &roster.Change{Op: roster.Switch, Version: a.roster.Version, Features: feature.Set{name}}
	c.Approvals = []roster.Approval{{Admin: adminKey, Signature: signer(adminKey)(c.Statement(cluster))}}
	return c
}

// forgeSupport returns what a liar passes off for a member's support, or nil.
func (a *admin) forgeSupport(victim *host, c *roster.Change) []byte {
	i := slices.IndexFunc(a.hosts, func(h *host) bool { return h.liar != nil && h != victim })
	if i < 0 || !a.hosts[i].liar.does(falseSupport) {
		return nil
	}
	a.Count("liar: forged support")
	return sim.Pick(a.World,
		func() []byte { return signer(a.hosts[i].key)(c.SupportStatement(cluster)) },
		// The victim's own signatures: for another feature, and for another roster.
		func() []byte { return victim.support(a.approvedSwitch(oldFeature)) },
		func() []byte {
			other := *c
			other.Version++
			return signer(victim.key)(other.SupportStatement(cluster))
		},
	)()
}

// support returns the member's signature for a switch, or nil.
func (h *host) support(c *roster.Change) []byte {
	if h.replica == nil || (h.liar != nil && h.liar.does(falseSupport) && h.Chance(0.2)) {
		return nil
	}
	life := h.life
	signature, err := h.replica.Support(c)
	if h.life != life {
		return nil
	}
	h.wake()
	if err != nil {
		return nil
	}
	if c.Features.Has(newFeature) && h.liar == nil {
		h.tryGoingBack()
	}
	return signature
}

// tryGoingBack requires that the old build refuses the folder from now on, even after a power cut.
func (h *host) tryGoingBack() {
	folder := h.folder.Clone()
	folder.Crash(h.Rand)
	_, err := replica.Open(folder, h.withBuild(h.config(), true), h.clock())
	if !errors.Is(err, feature.ErrLacking) {
		h.Fail("features", "member %d has signed its support, and the old build opens its folder: %v", h.number, err)
	}
}

func (h *host) upgrade() {
	if !h.outdated {
		return
	}
	h.outdated = false
	if h.replica != nil {
		h.crash("for an upgrade", false, h.Between(0, timeout))
	}
}

// judgeSwitch fills in what must come of an entry, if it is a switch. The admin waits for
// each change, so the first member to get there has no later roster.
func (o *oracle) judgeSwitch(h *host, index uint64, entry *ordered) {
	entries, _ := atomicbcast.BatchEntries(entry.Bytes()) // It has parsed before.
	for e := range entries {
		c, err := roster.ParseChange(e.Data)
		switch {
		case e.Kind != atomicbcast.Change || err != nil || c.Op != roster.Switch:
		case o.unsupported[string(e.Data)]:
			entry.result = []byte(unparsed)
		case h.replica.Roster().From <= index:
			o.Fail("features", "member %d has made no roster for the switch at index %d", h.number, index)
		default:
			entry.features, entry.from = c.Features, h.replica.Roster().From
		}
	}
}

// featuresAt returns what is on for the command at an index.
func (l *log) featuresAt(index uint64) feature.Set {
	on := l.founding
	for _, s := range l.switches {
		if s.from <= index {
			on = on.With(s.features)
		}
	}
	return on
}
