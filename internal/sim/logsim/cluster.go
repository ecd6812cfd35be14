package logsim

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/wormhole"
)

var (
	cluster, otherCluster = [32]byte{1}, [32]byte{2}

	// The admin signs waivers with a real key, since the command's code checks them.
	adminPrivateKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	adminKey        = roster.Key(adminPrivateKey[ed25519.SeedSize:])
	// The liars hold these two keys. Only the accomplice may write.
	accompliceKey, strangerKey = roster.Key{'x'}, roster.Key{'s'}
)

func writerKey(i int) roster.Key { return roster.Key{'w', byte(i)} }

// signer stands in for an Ed25519 private key, at the cost of one hash. Anybody
// could compute its signatures, so the liars keep to their own keys.
func signer(key roster.Key) func(statement []byte) []byte {
	return func(statement []byte) []byte {
		sum := sha256.Sum256(slices.Concat(key[:], statement))
		return slices.Concat(sum[:], sum[:])
	}
}

func verify(key ed25519.PublicKey, statement, signature []byte) bool {
	return bytes.Equal(signature, signer(roster.Key(key))(statement)) ||
		(roster.Key(key) == adminKey && ed25519.Verify(key, statement, signature))
}

// drawJournals picks the share of wormholes that have a journal.
func (r *run) drawJournals() float64 {
	if r.Adversary == blackout || r.Adversary == falseRestart || r.Adversary == falseFolder {
		return sim.Pick(r.World, 0, 0, 0, 0.3)
	}
	return sim.Pick(r.World, 1, 1, 1, 0.6, 0, 0)
}

// found makes the first roster, and starts its members. Each has a journal with
// the given probability.
func (r *run) found(liars []int, journals float64) {
	r.journals = journals
	r.first = &roster.Roster{
		Cluster: cluster,
		Highest: r.Nodes,
		Writers: roster.NewAccess(false, []roster.Key{writerKey(0), writerKey(1), writerKey(2), accompliceKey}),
		Admins:  roster.NewAdmins([]roster.Key{adminKey}, 1),
	}
	for number := 1; number <= r.Nodes; number++ {
		lies := slices.Contains(liars, number)
		h := r.newHost(number, r.Chance(journals) && (!lies || r.Chance(0.8)))
		if lies {
			h.liar = newLiar(h)
		}
		r.first.Members = append(r.first.Members, h.seat())
	}
}

// newHost enrols a machine, which starts shortly.
func (r *run) newHost(number int, journal bool) *host {
	party := len(r.hosts) + 1
	h := &host{run: r, party: party, number: number, key: roster.Key{'m', byte(party)}, hole: r.NewWormhole(journal), folder: vfs.NewMem()}
	h.unused = new(h.hole.Origin().ID)
	// A small jump lets a short run count beyond it.
	h.hole.SetJump(sim.Pick[uint64](r.World, 1, 3, 255))
	h.alarm = r.NewAlarm(h.step)
	h.folder.SetHook(h.beforeWrite)
	r.hosts = append(r.hosts, h)
	r.After(r.Between(0, sim.Latency), h.start)
	return h
}

func (r *run) hostOf(m roster.Member) *host { return r.hosts[m.WormholeIdentity[0]-1] }

func (r *run) isLiar(number int) bool {
	return slices.ContainsFunc(r.hosts, func(h *host) bool { return h.number == number && h.liar != nil })
}

func (h *host) seat() roster.Member {
	return roster.Member{Number: h.number, Key: h.key, WormholeKind: "sim", WormholeIdentity: []byte{byte(h.party)}}
}

func (h *host) config() replica.Config {
	return h.withBuild(replica.Config{
		Chain: roster.NewChain(h.first), Member: h.number, Key: h.key,
		Sign: h.signStatement, Verify: verify, Verifier: h.verifier, Coin: h.coin, Jump: h.hole.Jump, Unused: h.unused,
		ClientName: clientName,
		Timeout:    timeout, SnapshotInterval: h.interval, Retain: h.retain, Store: h.store,
		Window: h.window, WasteLimit: h.wasteLimit,
	}, h.outdated)
}

func (r *run) verifier(_ string, identity []byte) (wormhole.Verifier, error) {
	if len(identity) != 1 || identity[0] < 1 || int(identity[0]) > len(r.hosts) {
		return nil, errors.New("no such wormhole")
	}
	return r.hosts[identity[0]-1].hole, nil
}

// coin is loaded after the storm, or Ben-Or's long tail would need a long run.
// The scenario bo2fbc has a fair one throughout.
func (r *run) coin() bool {
	if r.Storm() > 0 {
		return r.Chance(0.5)
	}
	return r.Chance(0.9)
}

func clientName(key roster.Key) string { return string(key[:2]) }

type randomBytes struct{ *sim.World }

func (r randomBytes) Read(b []byte) (int, error) {
	for i := range b {
		b[i] = byte(r.Rand.Uint32())
	}
	return len(b), nil
}
