// Package advice tells an operator what stops a cluster, and what to do. It names a
// command only where that command can work, given what the members report. Clients
// show only 300 bytes of a member's reason, so the advice is terse.
package advice

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pawl-bft/pawl/consensus"
)

// Restore is the way on for a cluster that has lost more than f folders. It cannot
// keep its identity, or two valid receipts could name one index.
const Restore = "make a new cluster with `pawl backup --data` and `--restore`"

// Member is what one member knows of another, or of itself.
type Member struct {
	Number int
	// Absent is set if there is no link to it. Then the rest is unknown.
	Absent bool
	// Gap is set if its stream cannot go on, and Doubted if its folder is in doubt.
	Gap, Doubted bool
	Convicted    bool
}

// Cluster is the roster in force, as one member sees it.
type Cluster struct {
	Members []Member
	// Admins is set if the cluster has admin keys.
	Admins bool
}

func (c Cluster) those(match func(Member) bool) (numbers []int) {
	for _, m := range c.Members {
		if match(m) {
			numbers = append(numbers, m.Number)
		}
	}
	return numbers
}

// missing returns how many more members must sign for the cluster to order.
func (c Cluster) missing() int {
	able := c.those(func(m Member) bool { return !m.Absent && !m.Gap && !m.Convicted })
	return consensus.Quorum(len(c.Members)) - len(able)
}

// CanOrder reports whether a quorum is linked and can sign.
func (c Cluster) CanOrder() bool { return c.missing() <= 0 }

// Spare returns how many members can sign beyond a quorum.
func (c Cluster) Spare() int { return -c.missing() }

func (c Cluster) doubted() []int { return c.those(func(m Member) bool { return m.Doubted }) }

// Remedy says how a cluster that is short of members, or waits for a restart, gets
// going: first the way that loses nothing, then the way if that is closed.
func (c Cluster) Remedy() string {
	absent, doubted := c.those(func(m Member) bool { return m.Absent }), c.doubted()
	lost := c.those(func(m Member) bool { return m.Absent || m.Doubted || m.Convicted })
	f := consensus.Faults(len(c.Members))
	if len(lost) == 0 {
		if f == 0 || !c.Admins {
			return "it goes ahead by itself"
		}
		return "it goes ahead by itself; if a member holds it up, run `pawl member restart` with that member's number"
	}

	var first []string
	if len(doubted) > 0 {
		first = append(first, "put back the newest data folder of "+members(doubted))
	}
	switch missing := c.missing(); {
	case len(absent) == 0:
	case missing > 0 && missing < len(absent):
		first = append(first, fmt.Sprintf("start %d of %s", missing, members(absent)))
	default:
		first = append(first, "start "+members(absent))
	}
	// One absent member that can sign may be enough for the others to recover by the log.
	conjunction := ", and "
	if c.missing() > 0 && c.missing() <= len(absent) {
		conjunction = ", or "
	}

	otherwise := Restore
	if len(lost) <= f && c.Admins {
		otherwise = "run `pawl member restart " + join(lost, " ") + "`"
	}
	if len(first) == 0 {
		return otherwise
	}
	return strings.Join(first, conjunction) + "; if that can never be done, " + otherwise
}

// Rejoin says what a member does whose stream cannot go on, in a cluster that can
// order. alone is set if it may ask for a new stream without the admins.
func (c Cluster) Rejoin(member int, alone bool) string {
	if alone {
		return "it is rejoining with a new stream"
	}
	remedy := fmt.Sprintf("run `pawl member rejoin %d`", member)
	if !c.Admins {
		remedy = "do without it, as a cluster with no admin keys can give it no new stream"
	}
	if slices.Contains(c.doubted(), member) {
		return "put back its newest data folder, or " + remedy
	}
	return remedy
}

func members(numbers []int) string {
	const most = 5
	switch {
	case len(numbers) == 1:
		return "member " + join(numbers, "")
	case len(numbers) > most:
		return fmt.Sprint(len(numbers), " members")
	}
	return "members " + join(numbers, ", ")
}

func join(numbers []int, separator string) string {
	words := make([]string, len(numbers))
	for i, n := range numbers {
		words[i] = strconv.Itoa(n)
	}
	return strings.Join(words, separator)
}
