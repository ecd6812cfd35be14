package cluster

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster/config"
)

// Encode writes the cluster file, as commented YAML.
func (c *Cluster) Encode() []byte {
	b := fmt.Appendf(nil, `# A Pawl cluster. This file is public: give a copy to every member and client.
# Addresses and readers may be edited. Editing anything else changes the
# cluster's id, which makes it another cluster.
version: %d
seed: %q

members:
`, fileVersion, base64.StdEncoding.EncodeToString(c.Seed[:]))
	for _, m := range c.Members {
		b = appendAddresses(fmt.Appendf(b, "  - number: %d\n    key: %s\n", m.Number, m.PeerID), m.Addresses)
		identity := m.Wormhole.Identity
		b = fmt.Appendf(b, "    wormhole:\n      kind: %s\n      identity: %q\n", identity.Kind, base64.StdEncoding.EncodeToString(identity.Bytes))
		if m.Wormhole.Endorsement != [32]byte{} {
			b = fmt.Appendf(b, "      endorsement: %q\n", base64.StdEncoding.EncodeToString(m.Wormhole.Endorsement[:]))
		}
		if m.Wormhole.Attested {
			b = append(b, "      attested: true\n"...)
		}
	}
	b = append(b, "\n# The client keys that may submit and read: a list, or the word all.\n"...)
	b = appendAccess(append(b, "writers:"...), c.Writers)
	b = appendAccess(append(b, "readers:"...), c.Readers)
	if len(c.Admins.Keys) > 0 {
		b = fmt.Appendf(b, "\n# The keys that may change the membership, and how many must sign.\nadmins:\n  threshold: %d\n  keys:", c.Admins.Threshold)
		b = appendKeys(b, "    ", c.Admins.Keys)
	}
	if c.SnapshotInterval != DefaultSnapshotInterval {
		b = fmt.Appendf(b, "\n# How much is ordered between two snapshots.\nsnapshot_interval: %s\n", config.FormatSize(c.SnapshotInterval))
	}
	b = appendRestored(b, c.Restored)
	if len(c.Chain) > 1 {
		b = append(b, "\n# The changes since, each signed by the members before it. All above is the\n# cluster as it was made.\nchanges:\n"...)
		for _, handover := range c.Chain[1:] {
			b = fmt.Appendf(b, "  - %q\n", base64.StdEncoding.EncodeToString(handover.Bytes()))
		}
	}
	if len(c.Moved) > 0 {
		b = append(b, "\n# New addresses of members that a change brought in.\nmoved:\n"...)
		for _, m := range c.Moved {
			b = appendAddresses(fmt.Appendf(b, "  - key: %s\n", PeerID(m.Key)), m.Addresses)
		}
	}
	return b
}

func appendAddresses(b []byte, addresses []ma.Multiaddr) []byte {
	b = append(b, "    addresses:\n"...)
	for _, address := range addresses {
		b = fmt.Appendf(b, "      - %q\n", config.FormatAddress(address))
	}
	return b
}

func appendAccess(b []byte, a Access) []byte {
	if a.all {
		return append(b, " "+everyone+"\n"...)
	}
	return appendKeys(b, "  ", a.keys)
}

func appendKeys(b []byte, indent string, keys []ed25519.PublicKey) []byte {
	if len(keys) == 0 {
		b = append(b, " []"...)
	}
	for _, key := range keys {
		b = fmt.Appendf(b, "\n%s- %s", indent, PeerID(key))
	}
	return append(b, '\n')
}
