package driver

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/wormhole"
)

// DefaultBacklog is what Options.Backlog stands for when it is zero.
const DefaultBacklog = 64 << 20

// Party is one end of a link.
type Party struct {
	// Number is positive. It is what machines call the party.
	Number int
	Key    ed25519.PublicKey
	// Addresses are written as in a cluster file. A party with none only dials.
	Addresses []string
}

// Options describes one party of a protocol.
type Options struct {
	// Protocol names this use of the keys. Only parties that give the same name link.
	Protocol string
	// Key is the own key. It says which of the Parties this one is.
	Key ed25519.PrivateKey
	// Parties lists this party and those that it talks to.
	Parties []Party
	// Listen defaults to the own party's addresses.
	Listen []string
	// Backlog bounds the bytes kept for one party that has not acknowledged them.
	// Beyond it the oldest messages are dropped, since nobody can tell a slow party
	// from a dead one. See Link.Dropped.
	Backlog int

	// Wormhole certifies the drafts of a machine.Drafter. The driver leaves it open.
	Wormhole wormhole.Wormhole
	// Store makes a draft's record durable before the wormhole sees its digest. An
	// error stops the driver. If nil, a stream does not outlive its process.
	Store func(record []byte) error

	// Logger may be nil.
	Logger *slog.Logger
}

// members checks the options, and returns this party and all of them.
func (o Options) members() (self cluster.Member, all []cluster.Member, err error) {
	switch {
	case o.Protocol == "":
		return self, nil, errors.New("the protocol has no name: set Protocol")
	case len(o.Key) != ed25519.PrivateKeySize:
		return self, nil, fmt.Errorf("a key of %d bytes: set Key to an Ed25519 private key", len(o.Key))
	case o.Backlog != 0 && o.Backlog < 2*machine.MaxMessage:
		return self, nil, fmt.Errorf("a backlog of %d bytes: give at least %d, or 0 for the default", o.Backlog, 2*machine.MaxMessage)
	}
	for _, p := range o.Parties {
		if p.Number < 1 || len(p.Key) != ed25519.PublicKeySize {
			return self, nil, fmt.Errorf("party %d has a key of %d bytes: give it a number from 1 and an Ed25519 public key", p.Number, len(p.Key))
		}
		if i := slices.IndexFunc(all, func(m cluster.Member) bool { return m.Number == p.Number || m.Key.Equal(p.Key) }); i >= 0 {
			return self, nil, fmt.Errorf("parties %d and %d share a number or a key: give each its own", all[i].Number, p.Number)
		}
		m := cluster.Member{Number: p.Number, Key: p.Key, PeerID: cluster.PeerID(p.Key)}
		if m.Addresses, err = parseAddresses(p.Addresses); err != nil {
			return self, nil, fmt.Errorf("party %d: %w", p.Number, err)
		}
		if all = append(all, m); p.Key.Equal(o.Key.Public()) {
			self = m
		}
	}
	if self.Number == 0 {
		return self, nil, errors.New("no party has the own key: list this party in Parties too")
	}
	return self, all, nil
}

func parseAddresses(texts []string) ([]ma.Multiaddr, error) {
	var addresses []ma.Multiaddr
	for _, text := range texts {
		address, err := config.ParseAddress(text)
		if err != nil {
			return nil, err
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}
