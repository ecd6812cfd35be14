package express_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/express"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	members = 3
	depth   = 2
)

// member plays one of three, with a timeout of 1 s and two blocks under way at most. Each
// line is an input, and after an arrow all that the member then does:
//
//	speaks                  its wormhole is free; it says ready, closing=PROOF, and so on
//	reads 2 closing 3       member 2's stream has that remark, with the proof of block 3
//	decides 1 2             an instance decides a cut over all that those members have said
//	block 3                 the leader's block arrives. "rival" is another of that number
//	from 2 have=3 lock=2    member 2's ack arrives
//	synced                  a sync begins and ends
//	crash                   it starts again from its last sync
type member struct {
	*express.Machine
	t    *testing.T
	self int
	now  time.Time
	view express.View

	epoch   express.Epoch
	history *express.History
	// snapshot is the history after the last cut, and streams holds the frames since.
	snapshot []byte
	streams  [members][]*atomicbcast.Payload
	covered  [members]uint64
	decided  uint64
	// pending is a decided cut that waits for blocks.
	pending atomicbcast.Cut

	written, durable disk
	// blocks is the true chain of the run.
	run    chain.Name
	blocks []*chain.Block
	// lendable holds own batches, of which the oldest was lent at lent.
	lendable []*atomicbcast.Batch
	lent     time.Time
}

type disk struct {
	memo   []byte
	blocks []*chain.Block
}

func key(member int) roster.Key { return roster.Key{byte(member)} }

func sign(k roster.Key, statement []byte) []byte {
	sum := sha256.Sum256(slices.Concat(k[:], statement))
	return slices.Concat(sum[:], sum[:])
}

func verify(k ed25519.PublicKey, statement, signature []byte) bool {
	return bytes.Equal(signature, sign(roster.Key(k), statement))
}

func batch(kind atomicbcast.Kind, text string) *atomicbcast.Batch {
	unsigned := func([]byte) []byte { return nil }
	return require.Value(atomicbcast.NewBatch([32]byte{}, atomicbcast.BatchHeader{Kind: kind}, [][]byte{[]byte(text)}, unsigned))
}

func number(word string) uint64 { return require.Value(strconv.ParseUint(word, 10, 64)) }

func play(t *testing.T, self int, text string) {
	t.Helper()
	m := &member{t: t, self: self, now: time.Unix(1, 0), epoch: express.Epoch{Roster: &roster.Roster{}, On: true, Seated: true}}
	m.view = express.View{Fit: true, Source: m}
	for n := 1; n <= members; n++ {
		m.epoch.Roster.Members = append(m.epoch.Roster.Members, roster.Member{Number: n, Key: key(n)})
		m.epoch.Group.Members = append(m.epoch.Group.Members, rbcast.Member{Number: n, Peer: n})
		if n != self {
			m.view.Linked = append(m.view.Linked, n)
		}
	}
	m.start()
	m.step()
	verbs := map[string]func([]string){
		"is":     transcript.Is(t, m.state),
		"stands": transcript.Is(t, m.standing),
		"owes":   transcript.Is(t, func() string { return fmt.Sprint(m.Owed()) }),
	}
	for name, input := range m.inputs() {
		verbs[name] = transcript.Input(t, func(args []string) []string { return append(input(args), m.step()...) })
	}
	transcript.Run(t, text, verbs)
}

func (m *member) inputs() map[string]func([]string) []string {
	silent := func(do func(args []string)) func([]string) []string {
		return func(args []string) []string {
			do(args)
			return nil
		}
	}
	return map[string]func([]string) []string{
		"speaks":  m.speak,
		"decides": m.decide,
		"reads":   silent(m.hear),
		"from":    silent(m.ack),
		"block":   silent(func(a []string) { m.Received(m.Status().Leader, m.block(number(a[0]))) }),
		"rival":   silent(func(a []string) { m.Received(m.Status().Leader, m.rival(number(a[0]))) }),
		"serves":  silent(m.serve),
		"passes": silent(func(a []string) {
			m.Passed(int(number(a[0])), []*atomicbcast.Batch{batch(atomicbcast.Plain, "passed")})
		}),
		"takes": silent(func(a []string) {
			m.lendable = append(m.lendable, batch(map[string]atomicbcast.Kind{"change": atomicbcast.Change}[a[0]], a[0]))
		}),
		"reports": silent(func(a []string) {
			m.Reported(int(number(a[0])), chain.Remark{Kind: chain.Attestation, Run: m.run, Proof: m.proof(a[1])}.Bytes())
		}),
		"syncing": silent(func([]string) { m.SyncBegun() }),
		"done":    silent(func([]string) { m.Synced() }),
		"synced": silent(func([]string) {
			m.SyncBegun()
			m.durable = disk{m.written.memo, slices.Clone(m.written.blocks)}
			m.Synced()
		}),
		"crash": silent(func([]string) {
			m.written = disk{m.durable.memo, slices.Clone(m.durable.blocks)}
			m.start()
		}),
		"emptied": silent(func([]string) {
			m.written, m.durable = disk{}, disk{}
			m.start()
		}),
		"disowned": silent(func([]string) { m.Disown() }),
		"lost":     silent(func(a []string) { m.Lost(int(number(a[0]))) }),
		"latches":  silent(func([]string) { m.view.Halted, m.view.Hindrance = true, express.Blackout }),
		"after":    silent(func(a []string) { m.now = m.now.Add(require.Value(time.ParseDuration(a[0]))) }),
		"epoch": silent(func([]string) {
			m.epoch.Number++
			m.begin()
		}),
		"restart": silent(func(a []string) {
			end := m.block(number(a[0]))
			m.Restart(roster.Restart{Instance: m.run.After + end.Number, Run: roster.RunEnd{After: m.run.After, Hash: end.Hash}}, ledger.Checkpoint{})
		}),
	}
}

func (m *member) start() {
	m.history, m.pending = new(express.History), nil
	if m.snapshot != nil {
		m.history, m.decided = express.DecodeHistory(codec.NewReader(m.snapshot)), m.run.After
	}
	flips := 0
	cfg := express.Config{
		Member: m.self, Sign: func(s []byte) []byte { return sign(key(m.self), s) }, Verify: verify, Timeout: time.Second,
		Coin:   func() bool { flips++; return flips%5 == 0 },
		Tuning: express.Tuning{Depth: depth, Attestations: 2, Waste: 250},
	}
	m.Machine = require.Value(express.New(cfg, m.history, m.written.memo))
	m.begin()
}

func (m *member) begin() {
	m.Begin(m.epoch)
	for i, frames := range m.streams {
		for j, p := range frames {
			m.Read(i+1, m.covered[i]+uint64(j)+1, p)
		}
	}
}

// step runs the machine until it rests, and returns a word for each thing that it does.
func (m *member) step() (words []string) {
	for again := true; again; {
		e := m.Step(m.now, m.view)
		words = append(words, m.carry(e)...)
		b, locked := m.Next()
		again = b != nil && e.Err == nil
		if again {
			words = append(words, fmt.Sprintf("%s=%d", map[bool]string{true: "deliver", false: "keep"}[locked], b.Number))
			m.decided, m.lent = m.decided+1, time.Time{}
			m.Delivered(&atomicbcast.Decision{})
		} else if m.pending != nil && e.Err == nil {
			words = append(words, m.conclude()...)
			again = m.pending == nil || m.Due()
		}
	}
	if memo := m.Memo(); memo != nil {
		m.written.memo = memo
	}
	return words
}

func (m *member) carry(e express.Effects) (words []string) {
	say := func(format string, args ...any) { words = append(words, fmt.Sprintf(format, args...)) }
	if e.Err != nil {
		say("stops")
	}
	for _, b := range e.Store {
		m.written.blocks = append(m.written.blocks, b)
		say("store=%d", b.Number)
	}
	for _, b := range e.Push {
		m.blocks = append(m.blocks, b)
		say("push=%d:%d", b.Number, len(b.Payload.Batches()))
	}
	if len(e.Pass) > 0 {
		say("pass")
	}
	if a := e.Ack; a != nil {
		for i := range a.Haves {
			say("have=%d", a.First+uint64(i))
		}
		if a.Lock.Number > 0 {
			say("lock=%d", a.Lock.Number)
		} else if len(a.Haves) == 0 {
			say("hello")
		}
	}
	if e.Pull != nil {
		say("pull=%d@%d", e.Pull.First, e.Pull.Peer)
	}
	return words
}

func (m *member) state() string {
	if s := m.Status(); s.State == express.Closed && s.Closed != express.None {
		return "closed " + s.Closed.String()
	}
	return m.State().String()
}

func (m *member) standing() string {
	s, _ := m.Standing()
	return fmt.Sprintf("instance=%d durable=%d rest=%v", s.Instance, s.Durable, s.AtRest)
}

// Lend implements express.Source.
func (m *member) Lend(now time.Time) (batches []*atomicbcast.Batch, oldest time.Time) {
	batches, m.lendable = m.lendable, nil
	if len(batches) > 0 && m.lent.IsZero() {
		m.lent = now
	}
	return batches, m.lent
}

// Block implements express.Source.
func (m *member) Block(n uint64) *chain.Block {
	for _, b := range slices.Backward(m.written.blocks) {
		if b.Number == n {
			return b
		}
	}
	return nil
}

func (m *member) block(n uint64) *chain.Block {
	for next := uint64(len(m.blocks)) + 1; next <= n; next++ {
		m.blocks = append(m.blocks, m.newBlock(next, "true"))
	}
	return m.blocks[n-1]
}

func (m *member) rival(n uint64) *chain.Block { return m.newBlock(n, "rival") }

func (m *member) newBlock(n uint64, text string) *chain.Block {
	var parent chain.Point
	var milestone *chain.Proof
	if n > 1 {
		parent = m.block(n - 1).Point
	}
	if n > depth && n%depth == 0 && text == "true" {
		milestone = new(m.proof(fmt.Sprint(n - depth)))
	}
	return chain.NewBlock(m.run, parent, milestone, []*atomicbcast.Batch{batch(atomicbcast.Plain, text)})
}

func (m *member) have(signer int, b *chain.Block) chain.Signature {
	return chain.Signature(sign(key(signer), chain.HaveStatement([32]byte{}, m.run, b.Point)))
}

// proof reads "3" for that block's, "0" for none, and "3?" for one that member 3 has not signed.
func (m *member) proof(word string) (p chain.Proof) {
	digits, forged := strings.CutSuffix(word, "?")
	if digits == "0" {
		return p
	}
	b := m.block(number(digits))
	p = chain.Proof{Point: b.Point, Haves: []chain.Signature{m.have(1, b), m.have(2, b), m.have(3, b)}}
	if forged {
		p.Haves[2] = p.Haves[0]
	}
	return p
}

func (m *member) ack(args []string) {
	from, a := int(number(args[0])), chain.Ack{Run: m.run}
	for _, arg := range args[1:] {
		switch name, value, _ := strings.Cut(arg, "="); name {
		case "have":
			a.First, a.Haves = number(value), []chain.Signature{m.have(from, m.block(number(value)))}
		case "rival":
			a.First, a.Lock = number(value), m.rival(number(value)).Point
			a.Haves = []chain.Signature{m.have(from, m.rival(a.First))}
		case "lock":
			a.Lock = m.block(number(value)).Point
		}
	}
	m.Acked(from, require.Value(chain.ParseAck(a.Bytes())))
}

// serve reads "PEER 1 2 rival=3".
func (m *member) serve(args []string) {
	for _, arg := range args[1:] {
		if digits, rival := strings.CutPrefix(arg, "rival="); rival {
			m.Received(int(number(args[0])), m.rival(number(digits)))
		} else {
			m.Received(int(number(args[0])), m.block(number(digits)))
		}
	}
}

func (m *member) append(stream int, motions []atomicbcast.Motion) {
	p := atomicbcast.ParsePayload(atomicbcast.NewPayload(nil, motions, nil).Bytes())
	m.streams[stream-1] = append(m.streams[stream-1], p)
	m.Read(stream, m.covered[stream-1]+uint64(len(m.streams[stream-1])), p)
}

func (m *member) speak([]string) []string {
	motions := m.Speak()
	if motions == nil {
		return nil
	}
	// A draft is synced, after the memo.
	if memo := m.Memo(); memo != nil {
		m.written.memo = memo
	}
	m.durable = disk{m.written.memo, slices.Clone(m.written.blocks)}
	m.append(m.self, motions)
	remark, _ := chain.RemarkIn(atomicbcast.NewPayload(nil, motions, nil))
	if remark.Kind == chain.Closing || remark.Kind == chain.Attestation {
		return []string{fmt.Sprintf("%v=%d", remark.Kind, remark.Proof.Number)}
	}
	return []string{remark.Kind.String()}
}

func (m *member) hear(args []string) {
	remark := chain.Remark{Run: chain.Name{Epoch: m.epoch.Number, After: m.run.After}}
	switch args[1] {
	case "ready":
		remark.Kind, remark.Nonce = chain.Ready, 1
	case "closing":
		remark.Kind, remark.Proof = chain.Closing, m.proof(args[2])
	case "abstention":
		remark.Kind = chain.Abstention
	case "early-closing":
		remark.Kind, remark.Run.After = chain.Closing, m.decided+1
	}
	motions := remark.Motions()
	if args[1] == "motion" {
		motions[0].Epoch = m.epoch.Number
	}
	m.append(int(number(args[0])), motions)
}

// decide reads "1 2", or "1 2:1" for only the first of member 2's frames.
func (m *member) decide(args []string) []string {
	cut := atomicbcast.Cut(slices.Clone(m.covered[:]))
	for _, arg := range args {
		stream, frames, some := strings.Cut(arg, ":")
		i := number(stream) - 1
		if some {
			cut[i] += number(frames)
		} else {
			cut[i] += uint64(len(m.streams[i]))
		}
	}
	if !m.Endorse(cut, false) {
		return []string{"refused"}
	}
	m.pending = cut
	return nil
}

func (m *member) conclude() []string {
	skip, ok := m.Decide(m.pending)
	if !ok {
		return nil
	}
	m.decided += 1 + skip
	m.Decided(&atomicbcast.Decision{Instance: m.decided, Cut: m.pending}, m.epoch.Number, func() ledger.Checkpoint { return ledger.Checkpoint{} })
	for i, position := range m.pending {
		m.streams[i], m.covered[i] = m.streams[i][position-m.covered[i]:], position
	}
	if after := m.Status().After; after != 0 {
		m.run = chain.Name{Epoch: m.epoch.Number, After: after}
	}
	var w codec.Writer
	m.history.Encode(&w)
	m.snapshot, m.pending = w, nil
	return []string{fmt.Sprint("instance=", m.decided)}
}
