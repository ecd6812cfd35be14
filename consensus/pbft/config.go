// Package pbft is Castro and Liskov's Practical Byzantine Fault Tolerance. It
// replicates an app.Application on 3f+1 hosts that need no wormhole.
//
// It follows the algorithm with signatures and garbage collection of their "A
// Correctness Proof for a Practical Byzantine-Fault-Tolerant Replication
// Algorithm", and adds batches, retransmission and state transfer. Replica and
// Client are machines for package driver. Links must name the true sender, and may
// lose, repeat and reorder messages.
//
// A replica keeps everything in memory. One that starts again has forgotten its
// votes, so it counts among the f, although it catches up.
package pbft

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	// MaxOperation bounds one operation.
	MaxOperation = wire.MaxOperation
	// MaxInterval bounds Config.Interval.
	MaxInterval = wire.MaxWindow / 2
)

// Config describes one party. All fields but Self and Keys are the same at all.
type Config struct {
	// Name binds signatures to this group. Never use one twice with the same keys.
	Name string
	// Self is the own number. Replicas come first, from 1, and clients follow.
	Self int
	// Replicas is at least 3*Faults+1.
	Replicas, Faults int
	// Clients has the name by which the application knows each client. Any number of
	// them may lie.
	Clients []string
	Keys    Keys
	// Interval is the number of batches between checkpoints. The log holds twice as
	// many. Zero means MaxInterval.
	Interval int
	// Timeout is how long a request may wait before the primary is replaced. It
	// doubles while view changes fail. Zero means a second.
	Timeout time.Duration
}

// Keys signs for one party, and verifies for all. A signature has at most 128 bytes.
type Keys interface {
	Sign(statement []byte) []byte
	Verify(party int, statement, signature []byte) bool
}

// Ed25519 returns the keys of the party that holds own. Party 1 is first in public.
func Ed25519(own ed25519.PrivateKey, public []ed25519.PublicKey) (Keys, error) {
	if len(own) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("an own key of %d bytes: give an Ed25519 private key", len(own))
	}
	for i, key := range public {
		if len(key) != ed25519.PublicKeySize {
			return nil, fmt.Errorf("party %d has a key of %d bytes: give an Ed25519 public key", i+1, len(key))
		}
	}
	return edKeys{own, public}, nil
}

type edKeys struct {
	own    ed25519.PrivateKey
	public []ed25519.PublicKey
}

func (k edKeys) Sign(statement []byte) []byte { return ed25519.Sign(k.own, statement) }

func (k edKeys) Verify(party int, statement, signature []byte) bool {
	return 1 <= party && party <= len(k.public) && ed25519.Verify(k.public[party-1], statement, signature)
}

// complete fills in the defaults, and checks all but the role of Self.
func (c *Config) complete() error {
	c.Interval, c.Timeout = cmp.Or(c.Interval, MaxInterval), cmp.Or(c.Timeout, time.Second)
	switch {
	case c.Replicas < 1 || c.Replicas > limit.Members:
		return fmt.Errorf("%d replicas: give 1 to %d", c.Replicas, limit.Members)
	case c.Faults < 0 || c.Faults > limit.Members:
		return fmt.Errorf("%d faults: give 0 to %d", c.Faults, (c.Replicas-1)/3)
	case c.Replicas <= 3*c.Faults:
		return fmt.Errorf("%d replicas are too few for PBFT with f = %d: it needs 3f+1 = %d", c.Replicas, c.Faults, 3*c.Faults+1)
	case len(c.Clients) > limit.Keys:
		return fmt.Errorf("%d clients: give at most %d", len(c.Clients), limit.Keys)
	case c.Interval < 1 || c.Interval > MaxInterval:
		return fmt.Errorf("an interval of %d batches: give 1 to %d", c.Interval, MaxInterval)
	case c.Timeout < time.Millisecond || c.Timeout > time.Hour:
		return fmt.Errorf("a timeout of %v: give 1ms to 1h", c.Timeout)
	case c.Name == "" || c.Keys == nil:
		return errors.New("nothing to sign with: set Name and Keys")
	case !c.signed(c.Self, wire.Status{}, c.sign(wire.Status{})):
		return fmt.Errorf("the own key is not that of party %d: check Self and Keys", c.Self)
	}
	return nil
}

// quorum is the least size at which any two sets share a correct replica. It is
// 2f+1 when there are 3f+1.
func (c *Config) quorum() int { return (c.Replicas+c.Faults)/2 + 1 }

func (c *Config) window() uint64           { return 2 * uint64(c.Interval) }
func (c *Config) primary(view uint64) int  { return int(view%uint64(c.Replicas)) + 1 }
func (c *Config) isReplica(party int) bool { return 1 <= party && party <= c.Replicas }

func (c *Config) isClient(party int) bool {
	return c.Replicas < party && party <= c.Replicas+len(c.Clients)
}

func (c *Config) sign(m wire.Message) []byte { return c.Keys.Sign(wire.Statement(c.Name, m)) }

func (c *Config) signed(party int, m wire.Message, signature []byte) bool {
	return c.Keys.Verify(party, wire.Statement(c.Name, m), signature)
}

// proven reports whether a quorum signed m. The signers must rise, so none repeats.
func (c *Config) proven(m wire.Message, signatures []wire.Signature) bool {
	statement, last := wire.Statement(c.Name, m), 0
	for _, s := range signatures {
		if s.Replica <= last || !c.isReplica(s.Replica) || !c.Keys.Verify(s.Replica, statement, s.Bytes) {
			return false
		}
		last = s.Replica
	}
	return len(signatures) >= c.quorum()
}
