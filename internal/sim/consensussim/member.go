package consensussim

import (
	"fmt"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/bo2fbc"
	"github.com/pawl-bft/pawl/consensus/mr2fbc"
	"github.com/pawl-bft/pawl/internal/sim"
)

// member drives a correct consensus.Instance.
type member struct {
	*run
	number int
	alarm  *sim.Alarm
	value  string

	// streams holds what has arrived from each member, and survives crashes.
	streams [][]consensus.Message
	said    consensus.Step
	signing bool
	decided bool

	detector *consensus.Detector
	instance consensus.Instance
	read     []int
}

func newMember(r *run, number int) *member {
	m := &member{run: r, number: number, value: fmt.Sprintf("v%d", number), streams: make([][]consensus.Message, r.Nodes+1)}
	if r.algorithm == benOr {
		m.value = sim.Pick(r.World, bo2fbc.Zero, bo2fbc.One)
	}
	m.alarm = r.NewAlarm(m.step)
	m.start()
	r.After(r.Between(0, sim.Latency), m.step)
	if r.Storm() == 0 {
		return m
	}
	for range sim.Pick(r.World, 0, 0, 2) {
		r.After(r.Between(0, r.Storm()), m.crash)
	}
	for range sim.Pick(r.World, 0, 3, 20) {
		// Most runs are decided early, so that is when suspicions must come.
		r.After(r.Between(0, r.Between(0, r.Storm())), m.suspect)
	}
	return m
}

func (m *member) start() {
	m.detector, m.read = consensus.NewDetector(m.Nodes, m.number, timeout), make([]int, m.Nodes+1)
	if m.algorithm == benOr {
		coin := func() bool { m.Count("coin"); return m.Chance(0.5) }
		m.instance = bo2fbc.New(bo2fbc.Config{N: m.Nodes, Self: m.number, Detector: m.detector, Propose: m.propose, Coin: coin})
		return
	}
	cfg := mr2fbc.Config{N: m.Nodes, Self: m.number, Rotation: m.rotation, Detector: m.detector, Propose: m.propose}
	if m.algorithm == mrEndorsed {
		cfg.Endorse = m.endorses
	}
	m.instance = mr2fbc.New(cfg)
}

// propose has a new value each time under endorsement, as a cut would be.
func (m *member) propose() (string, bool) {
	value := m.value
	if m.algorithm == mrEndorsed {
		value = fmt.Sprintf("%s.%d", value, len(m.proposed))
	}
	m.proposed = append(m.proposed, value)
	m.publish(m.number, value)
	return value, true
}

func (m *member) endorses(value string) bool {
	at := m.endorsable[value]
	return at != nil && !m.Now().Before(at[m.number])
}

func (m *member) reconsider() {
	if instance, ok := m.instance.(*mr2fbc.Instance); ok {
		instance.Reconsider()
		m.step()
	}
}

func (m *member) crash() {
	m.Count("crash")
	m.Note(m.number, "crashes and restarts")
	m.decided = false
	m.start()
	m.step()
}

func (m *member) suspect() {
	other := sim.Pick(m.World, m.correct...).number
	if other != m.number && !m.decided {
		m.Count("wrong suspicion")
		m.Note(m.number, "suspects %d", other)
		m.detector.Suspect(other, m.Now())
		m.step()
	}
}

func (m *member) receive(from int, msg consensus.Message) {
	m.streams[from] = append(m.streams[from], msg)
	m.step()
}

func (m *member) step() {
	for m.readSome() {
	}
	if value, ok := m.instance.Decision(); ok && !m.decided {
		m.decided = true
		m.decide(m, value)
	}
	if m.signing || m.read[m.number] < len(m.streams[m.number]) {
		return
	}
	say, again := m.instance.Next(m.Now())
	m.alarm.Set(again)
	if len(say) == 0 {
		return
	}
	m.signing = true
	m.After(m.Between(0, sim.Latency/2), func() {
		for _, msg := range say {
			m.spoke(m, msg)
			m.said, m.streams[m.number] = msg.Step, append(m.streams[m.number], msg)
			for _, to := range m.correct {
				if to != m {
					m.net.Send(m.number, to.number, msg)
				}
			}
		}
		m.signing = false
		m.step()
	})
}

// readSome takes a message from each stream that has one and is not ahead.
func (m *member) readSome() (took bool) {
	for from := 1; from <= m.Nodes; from++ {
		at := m.read[from]
		if at == len(m.streams[from]) {
			continue
		}
		if m.instance.Ahead(from) {
			m.Count("stream held back")
			continue
		}
		// No round opens without a correct member's vote in the one before.
		if at > 0 && m.streams[from][at-1].WellFormed() && m.streams[from][at-1].Round > m.round+2 {
			m.Fail("bounded memory", "member %d reads on from member %d, which is in round %d", m.number, from, m.streams[from][at-1].Round)
		}
		m.instance.Receive(from, m.streams[from][at])
		m.read[from]++
		took = true
	}
	return took
}
