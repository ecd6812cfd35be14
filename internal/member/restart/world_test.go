package restart_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/wormhole"
)

// This file holds a cluster's keys and records, as all tests of the package see them.
// A signature is a hash that anybody could compute, so the tests keep to their own.

var adminKey = roster.Key{'a'}

func keyOf(member int) roster.Key { return roster.Key{byte(member)} }

func signer(key roster.Key) func([]byte) []byte {
	return func(statement []byte) []byte {
		sum := sha256.Sum256(slices.Concat(key[:], statement))
		return slices.Concat(sum[:], sum[:])
	}
}

func verify(key ed25519.PublicKey, statement, signature []byte) bool {
	return bytes.Equal(signature, signer(roster.Key(key))(statement))
}

func rosterOf(n int) *roster.Roster {
	r := &roster.Roster{Highest: n, Admins: roster.NewAdmins([]roster.Key{adminKey}, 1)}
	for member := 1; member <= n; member++ {
		r.Members = append(r.Members, roster.Member{Number: member, Key: keyOf(member)})
	}
	return r
}

func newMachine(member int, stored restart.Stored) *restart.Machine {
	return restart.New(restart.Config{Member: member, Sign: signer(keyOf(member)), Verify: verify}, stored)
}

func waiver(serial int, absent ...int) *roster.Change {
	w := roster.NewWaiver(0, serial, absent)
	w.Approvals = []roster.Approval{{Admin: adminKey, Signature: signer(adminKey)(w.Statement([32]byte{}))}}
	return w
}

func signature(member int, r roster.Restart) []byte {
	return signer(keyOf(member))(r.Statement([32]byte{}))
}

// checkpointAt describes a log in which each instance has ordered one entry.
func checkpointAt(instance uint64) ledger.Checkpoint {
	return ledger.Checkpoint{Size: instance, Root: ledger.Hash{byte(instance)}}
}

// log implements restart.Log.
type log struct {
	decided  uint64
	holdings byte
}

func (l log) Checkpoint() ledger.Checkpoint { return checkpointAt(l.decided) }
func (log) Signers() *roster.Roster         { return rosterOf(3) }
func (l log) Holdings() []byte              { return []byte{l.holdings} }

func (log) MayStartAlone(_ int, origin wormhole.Mark) bool { return !epoch.Journaled(origin) }
