package admin

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/wormhole"
)

// Summary puts a log entry of the kind change in a few words. The entry is the
// request, which the members may have refused.
func Summary(entry []byte) string {
	c, err := roster.ParseChange(entry)
	switch {
	case err != nil:
		return "malformed request"
	case c.Op == roster.Rejoin && len(c.Approvals) == 0:
		return fmt.Sprintf("request of member %d to rejoin", c.Member.Number)
	}
	return fmt.Sprintf("request to %s, at roster version %d", action(c), c.Version)
}

func action(c *roster.Change) string {
	switch c.Op {
	case roster.Add:
		return fmt.Sprint("add member ", c.Member.Number)
	case roster.Remove:
		return fmt.Sprint("remove member ", c.Member.Number)
	case roster.Replace:
		return fmt.Sprint("replace member ", c.Member.Number)
	case roster.Rejoin:
		return fmt.Sprint("give a new stream to member ", c.Member.Number)
	case roster.SetKeys:
		return "change the keys"
	case roster.Waive:
		return "restart without " + Members(c.Absent)
	case roster.Switch:
		return "switch on " + c.Features.String()
	}
	return "do nothing"
}

// Describe says all that an admin approves with a change, line by line. next is
// what Preview returned. The lines may hold a stranger's text.
func Describe(file *cluster.Cluster, c *roster.Change, next *roster.Roster) []string {
	now := file.Chain.Latest()
	lines := []string{fmt.Sprintf("Cluster %x, roster version %d: %s.", file.ID[:8], c.Version, action(c))}
	switch c.Op {
	case roster.Add, roster.Replace, roster.Remove:
		if old, ok := now.Member(c.Member.Number); ok {
			lines = append(lines, "  leaving key  "+KeyID(old.Key))
		}
		if c.Op != roster.Remove {
			lines = append(lines, describeNewcomer(c.Member)...)
		}
		n := len(next.Members)
		lines = append(lines, fmt.Sprintf("The cluster will need %d of its %d to order, and tolerate %d faulty.", consensus.Quorum(n), n, consensus.Faults(n)))
	case roster.Rejoin:
		lines = append(lines, fmt.Sprintf("Stream %d ends, and the next starts at %v.", c.Stream, c.Origin))
		if c.Origin.Journal != (wormhole.Digest{}) {
			lines = append(lines, "That journal value is the member's own word. A host that has its TPM's owner password",
				"and chose the value could sign two stories from there. If in doubt, replace the member.")
		}
	case roster.SetKeys:
		lines = append(lines, describeAccess("writers", now.Writers, next.Writers)...)
		if c.Readers != nil {
			lines = append(lines, describeAccess("readers", file.ReadersOf(now), *c.Readers)...)
			if now.Readers == nil {
				lines = append(lines, "The readers in the members' cluster files will no longer count.")
			}
		}
		lines = append(lines, describeKeys("admins", now.Admins.Keys, next.Admins.Keys)...)
		if c.Admins != nil {
			lines = append(lines, fmt.Sprintf("A change will need %d of the %d admin keys.", next.Admins.Threshold, len(next.Admins.Keys)))
		}
	case roster.Switch:
		lines = append(lines, "This cannot be undone. No member can go back to a build without it, and a newcomer needs one with it.")
	case roster.Waive:
		lines = append(lines,
			fmt.Sprintf("It holds for epoch %d, the lowest that \"pawl status --json\" must now show for a remaining member.", c.Epoch),
			fmt.Sprintf("Its serial is %d. It replaces any waiver of that epoch with a lower one.", c.Serial()),
			"What you risk: an absent member may be the only honest one that holds the newest entries.",
			"If a remaining member lies or has lost its disk, entries that were acknowledged can be lost,",
			"and their indexes given to other messages. If an absent member is still running, and a",
			"remaining one lies, the log can fork. This cannot be undone.",
			"Go on only if each absent member can never run again, or is the faulty one.")
	}
	return lines
}

func describeNewcomer(m roster.Member) []string {
	lines := []string{
		"  new key      " + KeyID(m.Key),
		"  addresses    " + strings.Join(m.Addresses, ", "),
		fmt.Sprintf("  wormhole     %.8x, %s", sha256.Sum256(m.WormholeIdentity), DescribeWormhole(m)),
	}
	if m.Endorsement != [32]byte{} {
		lines = append(lines, fmt.Sprintf("  TPM          %x", m.Endorsement[:8]))
	}
	if m.Attested {
		return append(lines, "That it is attested is the word of the admin who proposed this.")
	}
	return append(lines, "Its host must be trusted: one wormhole that signs twice can split the log.")
}

// DescribeWormhole writes "tpm, attested, with a journal".
func DescribeWormhole(m roster.Member) string {
	attested, journal := "unattested", "without"
	if m.Attested {
		attested = "attested"
	}
	if wormholes.HasJournal(wormholeid.Identity{Kind: wormholeid.Kind(m.WormholeKind), Bytes: m.WormholeIdentity}) {
		journal = "with"
	}
	return fmt.Sprintf("%s, %s, %s a journal", m.WormholeKind, attested, journal)
}

func describeAccess(list string, now, next roster.Access) []string {
	switch {
	case next.All && now.All:
		return nil
	case next.All:
		return []string{fmt.Sprintf("  %s  open to ANY key", list)}
	case now.All:
		return append([]string{fmt.Sprintf("  %s  closed to all but the keys listed", list)}, describeKeys(list, nil, next.Keys)...)
	}
	return describeKeys(list, now.Keys, next.Keys)
}

func describeKeys(list string, now, next []roster.Key) []string {
	var lines []string
	for _, key := range next {
		if !slices.Contains(now, key) {
			lines = append(lines, fmt.Sprintf("  %s  add %s", list, KeyID(key)))
		}
	}
	for _, key := range now {
		if !slices.Contains(next, key) {
			lines = append(lines, fmt.Sprintf("  %s  remove %s", list, KeyID(key)))
		}
	}
	return lines
}

// KeyID writes a key as the cluster file does.
func KeyID(key roster.Key) string { return cluster.PeerID(key[:]).String() }

// Members writes "member 1" or "members 1, 2".
func Members(numbers []int) string {
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(numbers), "[]"), " ", ", ")
	if len(numbers) == 1 {
		return "member " + list
	}
	return "members " + list
}
