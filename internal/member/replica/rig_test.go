package replica

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

const adminKey, writerKey = 100, 101

func privateKey(i int) ed25519.PrivateKey {
	seed := make([]byte, ed25519.SeedSize)
	seed[0] = byte(i)
	return ed25519.NewKeyFromSeed(seed)
}

func publicKey(i int) roster.Key { return roster.Key(privateKey(i)[ed25519.SeedSize:]) }

func signer(i int) func([]byte) []byte {
	key := privateKey(i)
	return func(statement []byte) []byte { return ed25519.Sign(key, statement) }
}

// rig plays three members by hand, where a test needs one exact schedule. Keys are
// real, wormholes are the simulator's, and every effect is carried out at once.
type rig struct {
	t     *testing.T
	rand  *rand.Rand
	base  Config
	hosts map[int]*host
	now   time.Time
	// pace is the time between two steps of a member.
	pace  time.Duration
	nonce uint64
	// edit, if set, may change a message, and drops it by returning false.
	edit func(from, to int, m *wire.MemberMessage) bool
	// tick, if set, runs after each member's step.
	tick func()
}

// host is a machine. Its Replica is nil while it is down.
type host struct {
	*Replica
	folder *vfs.Mem
	hole   *sim.Wormhole
	// frozen keeps it linked but stops its steps, so that the test can speak for it.
	frozen bool
	// synced is the folder as of the last of its syncs, if the rig keeps that.
	synced *vfs.Mem
	syncs  int
	events []step.Event
	passed uint64
}

const journals, noJournals = true, false

// newRig enrols the members. configure, if given, changes the settings of all.
func newRig(t *testing.T, journal bool, configure ...func(*Config)) *rig {
	c := &rig{t: t, rand: rand.New(rand.NewPCG(1, 2)), hosts: map[int]*host{}, now: time.Unix(1, 0), pace: 20 * time.Millisecond}
	first := &roster.Roster{
		Highest: 3, Writers: roster.NewAccess(false, []roster.Key{publicKey(writerKey)}), Admins: roster.NewAdmins([]roster.Key{publicKey(adminKey)}, 1),
	}
	world := &sim.World{Rand: c.rand}
	for n := 1; n <= 3; n++ {
		first.Members = append(first.Members, roster.Member{Number: n, Key: publicKey(n), WormholeIdentity: []byte{byte(n)}})
		c.hosts[n] = &host{folder: vfs.NewMem(), hole: world.NewWormhole(journal)}
	}
	holes := map[byte]*sim.Wormhole{1: c.hosts[1].hole, 2: c.hosts[2].hole, 3: c.hosts[3].hole}
	c.base = Config{
		Chain: roster.NewChain(first), Verify: ed25519.Verify,
		Verifier: func(_ string, id []byte) (wormhole.Verifier, error) { return holes[id[0]], nil },
		Coin:     func() bool { return c.rand.IntN(2) == 0 }, ClientName: func(roster.Key) string { return "client" },
		Timeout: time.Second, SnapshotInterval: 1 << 40, Store: store.Options{SegmentSize: 1 << 10},
	}
	for _, change := range configure {
		change(&c.base)
	}
	return c
}

// runningRig starts all members, and orders one message.
func runningRig(t *testing.T, journal bool, configure ...func(*Config)) *rig {
	t.Helper()
	c := newRig(t, journal, configure...)
	c.start(1, 2, 3)
	c.mustOrder(1)
	c.run(time.Second)
	return c
}

func (c *rig) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *rig) start(members ...int) {
	c.t.Helper()
	for _, n := range members {
		cfg := c.base
		cfg.Member, cfg.Key, cfg.Sign, cfg.Application = n, publicKey(n), signer(n), kv.New()
		cfg.Jump = c.hosts[n].hole.Jump
		r, err := Open(c.hosts[n].folder, cfg, c.now)
		c.must(err)
		for m, other := range c.hosts {
			if other.Replica != nil {
				r.Connected(m)
				other.Connected(n)
			}
		}
		c.hosts[n].Replica = r
	}
}

func (c *rig) stop(members ...int) {
	for _, n := range members {
		c.hosts[n].Replica = nil
		c.hosts[n].folder.Kill()
		for _, other := range c.hosts {
			if other.Replica != nil {
				other.Disconnected(n)
			}
		}
	}
}

// powerCut loses what was not synced, and makes the counter jump.
func (c *rig) powerCut(members ...int) {
	for _, n := range members {
		c.hosts[n].folder.Crash(c.rand)
		c.hosts[n].hole.CutPower()
		c.stop(n)
	}
}

func (c *rig) send(from, to int, e wire.Envelope) {
	h := c.hosts[to]
	if h.Replica == nil {
		return
	}
	if c.edit != nil {
		var m wire.MemberMessage
		c.must(proto.Unmarshal(e.Header, &m))
		if !c.edit(from, to, &m) {
			return
		}
		e = seal(&m, e.Body)
	}
	m, err := h.Decode(e)
	c.must(err)
	h.Receive(from, m)
}

func (c *rig) report(from, to int, r *wire.Report) {
	c.send(from, to, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Report{Report: r}}, nil))
}

func (c *rig) step(n int) {
	c.t.Helper()
	h := c.hosts[n]
	if h.Replica == nil || h.frozen {
		return
	}
	e, err := h.Step(c.now)
	h.events, h.passed = append(h.events, e.Events...), max(h.passed, e.Barrier)
	if errors.Is(err, ErrReopen) {
		c.must(h.Close())
		c.stop(n)
		c.start(n)
		return
	}
	c.must(err)
	for _, o := range e.Send {
		c.send(n, o.To, o.Envelope)
	}
	for _, a := range e.Serve {
		for envelope := range a.Envelopes {
			c.send(n, a.To, envelope)
		}
	}
	if e.Sync {
		h.Synced(h.Store().Sync())
		h.syncs++
		if h.synced != nil {
			h.synced = h.folder.Clone()
		}
	}
	if e.Job != nil {
		h.JobDone(e.Job())
	}
	if e.Mark {
		h.Marked(h.hole.At(), nil)
	}
	if e.Sign != nil {
		cert, err := h.hole.Certify(e.Sign.After, e.Sign.Digest)
		h.Certified(cert, time.Millisecond, err)
	}
}

// within steps the members until the condition holds, and reports whether that took
// no more than d.
func (c *rig) within(d time.Duration, holds func() bool) bool {
	c.t.Helper()
	for end := c.now.Add(d); c.now.Before(end) && !holds(); c.now = c.now.Add(c.pace) {
		for n := 1; n <= 3; n++ {
			c.step(n)
			if c.tick != nil {
				c.tick()
			}
		}
	}
	return holds()
}

func (c *rig) run(d time.Duration) {
	c.t.Helper()
	c.within(d, func() bool { return false })
}

func (c *rig) until(what string, holds func() bool) {
	c.t.Helper()
	if !c.within(2*time.Minute, holds) {
		c.t.Fatalf("waited in vain for %s%s", what, c)
	}
}

func (c *rig) String() (text string) {
	for n := 1; n <= 3; n++ {
		if h := c.hosts[n]; h.Replica != nil && !h.frozen {
			s := h.Status()
			text += fmt.Sprintf("\nmember %d: epoch %d, decided %d, round %d, size %d, restart %v. %s", n, s.Epoch, s.Decided, s.Round, s.Size, h.restartState(), s.Reason)
		}
	}
	return text
}

func (h *host) restartState() restart.State { return h.restart.State(h.restartView()) }

func (h *host) ordering() bool { return h.Status().State == Ordering }

func (h *host) cosignedSize() uint64 { return h.checkpoints.Cosigned().Size }

func (h *host) noted(words string) bool {
	return slices.ContainsFunc(h.events, func(e step.Event) bool { return strings.Contains(e.Text, words) })
}

func (c *rig) signedBatch(key int, kind atomicbcast.Kind, message []byte) *atomicbcast.Batch {
	c.nonce++
	header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: publicKey(key), Nonce: c.nonce}, Kind: kind}
	b, err := atomicbcast.NewBatch([32]byte{}, header, [][]byte{message}, signer(key))
	c.must(err)
	return b
}

func (c *rig) batch(size int) *atomicbcast.Batch {
	return c.signedBatch(writerKey, atomicbcast.Plain, make([]byte, size))
}

func (c *rig) submit(n int, b *atomicbcast.Batch) {
	c.t.Helper()
	_, err := c.hosts[n].Submit(b)
	c.must(err)
}

// orders reports whether a message that is given to member n is acknowledged within d.
func (c *rig) orders(n int, d time.Duration) bool {
	c.t.Helper()
	b := c.batch(8)
	return c.within(d, func() bool {
		p, _ := c.hosts[n].Submit(b) // A client tries again.
		return p.Verdict == atomicbcast.Repeated && c.hosts[n].cosignedSize() > p.Index
	})
}

func (c *rig) mustOrder(n int) {
	c.t.Helper()
	if !c.orders(n, 2*time.Minute) {
		c.t.Fatalf("member %d acknowledges nothing%s", n, c)
	}
}

// waive hands each of some members a waiver for its epoch.
func (c *rig) waive(serial, absent int, to ...int) {
	c.t.Helper()
	for _, n := range to {
		h := c.hosts[n]
		w := roster.NewWaiver(h.epochs.Epoch(), serial, []int{absent})
		w.Version = h.Roster().Version
		w.Approve([32]byte{}, privateKey(adminKey))
		c.must(h.Waive(w))
	}
}

// liar continues member 3's stream by hand, on its honest wormhole.
type liar struct {
	c        *rig
	stream   int
	position uint64
	said     []wire.Envelope
}

func (c *rig) seize() *liar {
	h := c.hosts[3]
	h.frozen = true
	return &liar{c: c, stream: h.Stream(), position: ownStream{h.Replica}.head().Position}
}

func (l *liar) say(p *atomicbcast.Payload, to ...int) {
	hole := l.c.hosts[3].hole
	l.position++
	cert, err := hole.Certify(hole.At(), rbcast.Group{}.Digest(l.stream, l.position, p))
	l.c.must(err)
	e := FrameEnvelope(rbcast.Frame[*atomicbcast.Payload]{Sender: l.stream, Position: l.position, Payload: p, Certificate: cert})
	l.said = append(l.said, e)
	for _, n := range to {
		l.c.send(3, n, e)
	}
}

// repeat sends all that the liar has said once more.
func (l *liar) repeat(to ...int) {
	for _, e := range l.said {
		for _, n := range to {
			l.c.send(3, n, e)
			l.c.step(n)
		}
	}
}
