package barrier

import (
	"crypto/ed25519"
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
)

const ownStream = 1

func newMachine() *Machine {
	key, random := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), rand.New(rand.NewPCG(1, 2))
	return New(Config{
		Key:  atomicbcast.ClientKey(key[ed25519.SeedSize:]),
		Sign: func(statement []byte) []byte { return ed25519.Sign(key, statement) },
		Coin: func() bool { return random.IntN(2) == 0 },
	})
}

func TestTickets(t *testing.T) {
	// "ordered a 1 -> 2" says that stream 1 carried barrier a, which passes ticket 2.
	cases := map[string]string{
		"those who ask before it is sent share a barrier": `
			due false
			request -> 1
			request -> 1
			due true
			send a
			due false
			ordered a 1 -> 1
			due false
			ordered a 1 -> 0`,
		"those who ask later share the next": `
			request -> 1
			send a
			request -> 2
			request -> 2
			due false
			ordered a 1 -> 1
			due true
			send b
			ordered a 1 -> 0
			ordered b 1 -> 2`,
		"a copy in another stream counts for nothing": `
			request -> 1
			send a
			ordered a 2 -> 0
			ordered a 1 -> 1`,
		"a dropped barrier is made anew": `
			request -> 1
			send a
			dropped
			due true
			send b
			ordered a 1 -> 0
			ordered b 1 -> 1`,
		"a request after a drop cancels no later ticket": `
			request -> 1
			send a
			request -> 2
			dropped
			request -> 1
			send b
			ordered b 1 -> 1
			due true
			send c
			ordered c 1 -> 2`,
	}
	for name, text := range cases {
		t.Run(name, func(t *testing.T) {
			m, sent := newMachine(), map[string]atomicbcast.BatchHeader{}
			ticket := func(n uint64) []string { return []string{strconv.FormatUint(n, 10)} }
			transcript.Run(t, text, map[string]func([]string){
				"request": transcript.Input(t, func([]string) []string { return ticket(m.Request()) }),
				"due":     transcript.Is(t, func() string { return strconv.FormatBool(m.Due()) }),
				"dropped": func([]string) { m.Dropped() },
				"send": func(args []string) {
					require.NoError(t, m.Send(7, func(b *atomicbcast.Batch) error {
						sent[args[0]] = b.BatchHeader
						return nil
					}))
				},
				"ordered": transcript.Input(t, func(args []string) []string {
					b := atomicbcast.Delivery{BatchHeader: sent[args[0]], Sender: require.Value(strconv.Atoi(args[1]))}
					return ticket(m.Decided(&atomicbcast.Decision{Batches: []atomicbcast.Delivery{b}}, ownStream))
				}),
			})
		})
	}
}

func TestBarrierThatFindsNoRoomStaysDue(t *testing.T) {
	m := newMachine()
	m.Request()
	err := m.Send(7, func(*atomicbcast.Batch) error { return atomicbcast.ErrOverloaded })
	if !errors.Is(err, atomicbcast.ErrOverloaded) || !m.Due() {
		t.Errorf("Send returned %v, and the barrier is due: %v", err, m.Due())
	}
}
