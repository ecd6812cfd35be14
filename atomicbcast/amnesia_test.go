package atomicbcast_test

import (
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// credulous accepts every certificate.
type credulous struct{}

func (credulous) Verify(wormhole.Digest, wormhole.Certificate) error { return nil }
func (credulous) Origin() wormhole.Mark                              { return wormhole.Mark{} }

// A member on an old folder gets its own stream back first. Member 1 coordinates
// instance 1, and may propose in it only if that stream has not gone further.
func TestNoVoteBehindTheOwnStream(t *testing.T) {
	group := rbcast.Group{Members: []rbcast.Member{{Number: 1, Wormhole: credulous{}}, {Number: 2, Wormhole: credulous{}}, {Number: 3, Wormhole: credulous{}}}}
	batch, err := atomicbcast.NewBatch(group.Cluster, atomicbcast.BatchHeader{}, [][]byte{{1}}, func([]byte) []byte { return nil })
	if err != nil {
		t.Fatal(err)
	}
	later := atomicbcast.Vote{Instance: 2, Message: consensus.Message{Step: consensus.Step{Round: 1, Phase: consensus.Phase2}, Bottom: true}}
	for _, said := range [][]atomicbcast.Vote{nil, {later}} {
		m, err := atomicbcast.New(atomicbcast.Config{
			Group: group, Self: 1, Timeout: time.Second,
			Admit: func(atomicbcast.Delivery) bool { return true }, Coin: func() bool { return true },
		}, nil)
		if err != nil {
			t.Fatal(err)
		}
		own, err := rbcast.Verify(group, rbcast.Frame[*atomicbcast.Payload]{
			Sender: 1, Position: 1, Certificate: wormhole.Certificate{ID: 1},
			Payload: atomicbcast.NewPayload(said, nil, []*atomicbcast.Batch{batch}),
		})
		if err != nil || !m.Streams().Offer(own) {
			t.Fatalf("the own frame is refused: %v", err)
		}
		if drafts := m.Step(time.Unix(1, 0), true).Draft != nil; drafts != (said == nil) {
			t.Errorf("after the votes %v, drafting is %v", said, drafts)
		}
	}
}
