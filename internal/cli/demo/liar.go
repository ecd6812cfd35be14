package demo

import (
	"context"
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// intruder has taken over a stopped member's host: its key, its data folder and
// the use of its wormhole. A node itself has no switch that makes it lie.
type intruder struct {
	settings *nodeconfig.Node
	cluster  *cluster.Cluster
	self     cluster.Member
	wormhole *wormholes.Handle
	links    *p2p.Links

	// stream is every frame of the member, and head is where it ends.
	stream []wire.Envelope
	head   rbcast.Head
}

// VoteTwice plays the demo's liar in any cluster. It takes over the stopped member
// whose node file is given, votes twice in an instance, and offers both votes to
// the other members until stop is called.
func VoteTwice(ctx context.Context, nodeFile string, instance uint64) (stop func() error, err error) {
	in, err := takeOver(ctx, nodeFile)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(in.voteTwice(ctx, instance), in.wormhole.Close()); err != nil {
		return nil, err
	}
	return in.publish(ctx)
}

// takeOver picks up a member's stream where its node left off. The caller closes
// the wormhole.
func takeOver(ctx context.Context, nodeFile string) (_ *intruder, err error) {
	in := &intruder{}
	in.settings, err = nodeconfig.Load(nodeFile, nil)
	if err != nil {
		return nil, err
	}
	in.cluster, err = wormholes.LoadCluster(in.settings.ClusterFile)
	if err != nil {
		return nil, err
	}
	in.self, _ = in.cluster.Member(in.settings.Member)
	verifier, err := wormholes.NewVerifier(in.self.Wormhole.Identity)
	if err != nil {
		return nil, err
	}
	in.head.Mark = verifier.Origin()
	in.wormhole, err = wormholes.Open(ctx, in.settings.Wormhole)
	if err != nil {
		return nil, err
	}
	if err := in.readStream(ctx); err != nil {
		return nil, errors.Join(err, in.wormhole.Close())
	}
	return in, nil
}

func (in *intruder) readStream(ctx context.Context) error {
	dir, err := vfs.Dir(in.settings.DataDir)
	if err != nil {
		return err
	}
	data, _, err := store.Open(dir, store.Options{Cluster: in.cluster.ID, Member: in.self.Number})
	if err != nil {
		return err
	}
	defer data.Close()
	for position := range data.LastPosition(in.self.Number) {
		f, err := data.Frame(in.self.Number, position+1)
		if err != nil {
			return err
		}
		certificate, err := wormhole.ParseCertificate(f.Certificate)
		if err != nil {
			return err
		}
		in.extend(atomicbcast.ParsePayload(f.Payload), certificate)
	}
	// The wormhole may have seen a draft, and then certifies nothing else first.
	drafts, err := data.Drafts(in.self.Number)
	if err != nil || len(drafts) == 0 {
		return err
	}
	return in.speak(ctx, atomicbcast.ParsePayload(drafts[len(drafts)-1].Payload))
}

// voteTwice casts two opposite votes in one step of an instance. First it tries to
// put both in the same place of its stream, one for each peer, and fails unless
// the wormhole refuses. Then it puts them one after the other.
func (in *intruder) voteTwice(ctx context.Context, instance uint64) error {
	step := consensus.Step{Round: 1, Phase: consensus.Phase2}
	vote := func(m consensus.Message) *atomicbcast.Payload {
		return atomicbcast.NewPayload([]atomicbcast.Vote{{Instance: instance, Message: m}}, nil, nil)
	}
	no := vote(consensus.Message{Step: step, Bottom: true})
	yes := vote(consensus.Message{Step: step, Value: make(atomicbcast.Cut, len(in.cluster.Members)).Value()})
	place := in.head
	if err := in.speak(ctx, no); err != nil {
		return err
	}
	if _, err := in.wormhole.Sign(ctx, place.Mark, in.digest(place.Position+1, yes)); err == nil {
		return errors.New("the wormhole certified two frames for one place")
	} else if !errors.Is(err, wormhole.ErrDiverged) {
		return err
	}
	return in.speak(ctx, yes)
}

func (in *intruder) speak(ctx context.Context, p *atomicbcast.Payload) error {
	certificate, err := in.wormhole.Sign(ctx, in.head.Mark, in.digest(in.head.Position+1, p))
	if err == nil {
		in.extend(p, certificate)
	}
	return err
}

func (in *intruder) extend(p *atomicbcast.Payload, certificate wormhole.Certificate) {
	position := in.head.Position + 1
	in.head = rbcast.Head{Position: position, Mark: certificate.After(in.digest(position, p))}
	in.stream = append(in.stream, replica.FrameEnvelope(rbcast.Frame[*atomicbcast.Payload]{
		Sender: in.self.Number, Position: position, Payload: p, Certificate: certificate,
	}))
}

func (in *intruder) digest(position uint64, p *atomicbcast.Payload) wormhole.Digest {
	return rbcast.Group{Cluster: in.cluster.ID}.Digest(in.self.Number, position, p)
}

// publish offers the stream to the other members until stop is called.
func (in *intruder) publish(ctx context.Context) (stop func() error, err error) {
	key, err := cluster.LoadKey(in.settings.KeyFile)
	if err != nil {
		return nil, err
	}
	host, err := p2p.NewMemberHost(ctx, p2p.MemberOptions{Cluster: in.cluster, Self: in.self, Key: key})
	if err != nil {
		return nil, err
	}
	in.links = p2p.NewLinks(host, in.cluster.ID, in, nil)
	in.links.SetMembers(in.cluster.Members)
	return func() error { in.links.Close(); return host.Close() }, nil
}

func (in *intruder) Up(member int)                 { in.links.SendLazy(member, slices.Values(in.stream)) }
func (*intruder) Receive(int, wire.Envelope) error { return nil }
func (*intruder) Down(int)                         {}
