package replica

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func supporting(names ...string) func(*Config) {
	return func(cfg *Config) { cfg.Program = require.Value(feature.NewProgram(names)) }
}

func (c *rig) approved(change roster.Change) *roster.Change {
	change.Version = c.hosts[1].Roster().Version
	change.Approve([32]byte{}, privateKey(adminKey))
	return &change
}

// supportedSwitch returns a switch that the admin and all members have signed.
func (c *rig) supportedSwitch(names ...string) *roster.Change {
	change := c.approved(roster.Change{Op: roster.Switch, Features: names, Support: roster.Signatures{}})
	for n := 1; n <= 3; n++ {
		change.Support[n] = require.Value(c.hosts[n].Support(change))
	}
	return change
}

// outcome orders a change through member 1, and returns its result.
func (c *rig) outcome(change *roster.Change) string {
	c.t.Helper()
	b := c.signedBatch(adminKey, atomicbcast.Change, change.Bytes())
	c.submit(1, b)
	c.run(2 * time.Second)
	return string(require.Value(c.hosts[1].Result(b.Session, 0, c.hosts[1].core.Lookup(b.BatchHeader).Index)))
}

func (c *rig) tryOpening(n int, configure func(*Config)) error {
	cfg := c.base
	cfg.Member, cfg.Key, cfg.Sign, cfg.Application = n, publicKey(n), signer(n), c.hosts[n].cfg.Application
	configure(&cfg)
	_, err := Open(c.hosts[n].folder.Clone(), cfg, c.now)
	return err
}

func TestEveryRefusedSwitchHasTheFirstReleasesResult(t *testing.T) {
	c := runningRig(t, journals, supporting("a", "b"))
	stale := c.supportedSwitch("b")
	if got := c.outcome(c.supportedSwitch("a")); got != "" {
		t.Fatal(got)
	}
	unapproved, unsupported, borrowed := c.supportedSwitch("b"), c.supportedSwitch("b"), c.supportedSwitch("b")
	unapproved.Approvals, borrowed.Support = nil, stale.Support
	delete(unsupported.Support, 2)
	for name, change := range map[string]*roster.Change{
		"stale": stale, "unapproved": unapproved, "unsupported": unsupported, "with stale support": borrowed,
		"on already": c.approved(roster.Change{Op: roster.Switch, Features: feature.Set{"a"}}),
		"empty":      c.approved(roster.Change{Op: roster.Switch}),
	} {
		if got := c.outcome(change); got != "this is not a membership change" {
			t.Errorf("%s: %q", name, got)
		}
	}
	if on := c.hosts[2].Status().Features; len(on) != 1 || c.hosts[2].Roster().Version != 1 {
		t.Errorf("%v is on, at roster version %d", on, c.hosts[2].Roster().Version)
	}
}

func TestSupportNeedsTheAdminsAndTheFeature(t *testing.T) {
	c := runningRig(t, journals, supporting("a"))
	for want, change := range map[string]*roster.Change{
		"0 of the 1 admins":   {Op: roster.Switch, Features: feature.Set{"a"}},
		"lacks feature b":     c.approved(roster.Change{Op: roster.Switch, Features: feature.Set{"a", "b"}}),
		"switches no feature": c.approved(roster.Change{Op: roster.SetKeys}),
	} {
		if _, err := c.hosts[1].Support(change); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	require.NoError(t, c.tryOpening(1, supporting()))
}

func TestAPromiseHoldsUntilTheNextChange(t *testing.T) {
	c := runningRig(t, journals, supporting("a", "b"))
	c.supportedSwitch("a")
	c.supportedSwitch("b")
	c.stop(1)
	c.start(1)
	if err := c.tryOpening(1, supporting("b")); !errors.Is(err, feature.ErrLacking) {
		t.Fatalf("a build without the first promise: %v", err)
	}
	c.mustOrder(1)
	if got := c.outcome(c.approved(roster.Change{Op: roster.SetKeys})); got != "" {
		t.Fatal(got)
	}
	require.NoError(t, c.tryOpening(1, supporting()))
}

func TestTheFirstReleaseGetsNoFramesOnceAFeatureIsOn(t *testing.T) {
	c := runningRig(t, journals, supporting("a"))
	if got := c.outcome(c.supportedSwitch("a")); got != "" {
		t.Fatal(got)
	}
	c.stop(3)
	c.edit = func(from, to int, m *wire.MemberMessage) bool {
		if from == 3 && m.GetReport() != nil {
			m.GetReport().Durable = nil
		}
		if to == 3 && m.GetFrame() != nil {
			t.Fatalf("member %d sends it a frame", from)
		}
		return true
	}
	c.start(3)
	c.mustOrder(1)
	c.run(5 * time.Second)
	if !c.hosts[1].noted("member 3 runs a release that lacks feature a") {
		t.Error("member 1 does not say so")
	}
}

func TestASnapshotWithoutTheFoundingFeaturesIsRefused(t *testing.T) {
	c := runningRig(t, journals, supporting("a"), func(cfg *Config) { cfg.SnapshotInterval = 1 })
	err := c.tryOpening(1, func(cfg *Config) { cfg.Founding = feature.Set{"a"} })
	if err == nil || !strings.Contains(err.Error(), "was made with feature a") {
		t.Errorf("got %v", err)
	}
}
