package rbsim

import (
	"fmt"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// random is the adversary that makes a different move each time.
const random = "random"

// moves are what a liar can do. Each is also an adversary that does only that.
var moves = []struct {
	name string
	make func(*liar)
}{
	{"mute", func(*liar) {}},
	{"selective", func(l *liar) { l.tellSome(l.next()) }},
	{"equivocate", (*liar).equivocate},
	{"hidden-frame", (*liar).hide},
	{"recertify", (*liar).recertify},
	{"replay", (*liar).replay},
	{"forge", (*liar).forge},
	{"false-holdings", (*liar).boast},
	{"flood", (*liar).flood},
}

func adversaries() []string {
	names := []string{sim.Honest}
	for _, move := range moves {
		names = append(names, move.name)
	}
	return append(names, random)
}

// liar owns a working wormhole, and answers no pull.
type liar struct {
	*run
	number   int
	hole     *sim.Wormhole
	position uint64
	made     int
	// heard is the latest frame from somebody else.
	heard    *frame
	boasting bool
}

func newLiar(r *run, number int) *liar {
	l := &liar{run: r, number: number, hole: r.wormholes[number]}
	for range 2 + r.Rand.IntN(8) {
		r.After(r.Between(0, r.Storm()), l.move)
	}
	return l
}

func (l *liar) move() {
	for _, move := range moves {
		if move.name == l.Adversary {
			move.make(l)
			return
		}
	}
	// All but the flood, which would drown the rest.
	sim.Pick(l.World, moves[:len(moves)-1]...).make(l)
}

func (l *liar) receive(_ int, m message) {
	if m.frame != nil {
		l.heard = m.frame
	}
}

// certify makes a frame with a new payload, if the wormhole goes along.
func (l *liar) certify(group rbcast.Group, position uint64, after wormhole.Mark) *frame {
	l.made++
	payload := rbcast.Raw(fmt.Sprintf("story %d of %d", l.made, l.number))
	cert, err := l.hole.Certify(after, group.Digest(l.number, position, payload))
	if err != nil {
		l.Count("wormhole: refused a liar")
		return nil
	}
	return &frame{Sender: l.number, Position: position, Payload: payload, Certificate: cert}
}

func (l *liar) next() *frame {
	l.position++
	return l.certify(l.group, l.position, l.hole.At())
}

// tell gives each member one of two frames. Either may be nil.
func (l *liar) tell(this, that *frame) {
	for to := 1; to <= l.Nodes; to++ {
		if f := sim.Pick(l.World, this, that); f != nil && to != l.number {
			l.net.Send(l.number, to, message{frame: f})
		}
	}
}

func (l *liar) tellAll(f *frame)  { l.tell(f, f) }
func (l *liar) tellSome(f *frame) { l.tell(f, nil) }

// equivocate asks for two successors of one mark. If the wormhole refuses, it
// settles for two frames that claim one position.
func (l *liar) equivocate() {
	before := l.hole.At()
	this := l.next()
	that := l.certify(l.group, l.position, before)
	if that == nil {
		that = l.certify(l.group, l.position, l.hole.At())
	}
	l.tell(this, that)
}

// hide shows a frame to some, and to the rest acts as if its id had been burnt.
func (l *liar) hide() {
	hidden := l.next()
	l.position -= uint64(l.Rand.IntN(2))
	l.tell(hidden, l.next())
}

// recertify hands out one frame under two ids, which a journal permits.
func (l *liar) recertify() {
	before := l.hole.At()
	this := l.next()
	that := *this
	if l.hole.Journaled() {
		l.hole.Burn(l.Rand.Uint64N(3))
		that.Certificate, _ = l.hole.Certify(before, l.group.Digest(l.number, that.Position, that.Payload))
		l.Count("liar: recertified")
	}
	l.tell(this, &that)
}

// replay uses the same wormhole in another cluster.
func (l *liar) replay() {
	if l.Chance(0.5) {
		l.tellSome(l.next())
		return
	}
	other := l.group
	other.Cluster[0]++
	l.tellAll(l.certify(other, l.position+1, l.hole.At()))
}

// forge changes one field of somebody else's frame.
func (l *liar) forge() {
	if l.heard == nil {
		return
	}
	f := *l.heard
	switch l.Rand.IntN(4) {
	case 0:
		f.Payload = rbcast.Raw("forged")
	case 1:
		f.Sender = l.Rand.IntN(l.Nodes + 2)
	case 2:
		f.Position++
	default:
		f.Certificate.ID++
	}
	l.tellAll(&f)
}

// boast claims frames in every stream, and goes on doing so after the storm.
func (l *liar) boast() {
	if l.boasting {
		return
	}
	l.boasting = true
	var again func()
	again = func() {
		var holdings []rbcast.Holding
		for stream := range l.Nodes + 2 {
			holdings = append(holdings, rbcast.Holding{Sender: stream, Last: sim.Pick[uint64](l.World, 1, 5, 1000, 1<<64-1)})
		}
		for to := 1; to <= l.Nodes; to++ {
			l.net.Send(l.number, to, message{announce: holdings})
		}
		l.After(l.Between(patience, 4*patience), again)
	}
	again()
}

// flood hands one member more than a stream may queue, once in a run. It goes
// round the network, where a single loss would end the flood.
func (l *liar) flood() {
	if l.flooded {
		return
	}
	l.flooded = true
	victim := sim.Pick(l.World, l.correct...)
	l.Note(victim.number, "is flooded by %d", l.number)
	for range unreadFrames + 8 {
		victim.receive(l.number, message{frame: l.next()})
	}
}
