package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
)

func newStatusCommand() *cobra.Command {
	var f clientFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show whether the cluster can order, and how each member is",
		Long: `Show whether the cluster can order, and how each member is. The exit status is
0 if it can order, and 1 if not.

This is what the members say of themselves. Nothing in it is proved.`,
		Args: arguments(),
		RunE: f.with(func(cmd *cobra.Command, c *client.Client, _ []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), time.Duration(f.timeout))
			defer cancel()
			status := c.Status(ctx)
			if cmd.Context().Err() != nil {
				return context.Cause(cmd.Context())
			} else if turnedAway(status) {
				return fmt.Errorf("the members do not list the key %s, and will not say how they are; use a key that may read or write", c.ID())
			}
			report := newStatusReport(status)
			write := report.writeText
			if asJSON {
				write = report.writeJSON
			}
			if err := write(cmd.OutOrStdout()); err != nil || report.CanOrder {
				return err
			}
			return errReported
		}),
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}

// turnedAway tells a cluster that will not answer from one that cannot order.
func turnedAway(s client.Status) bool {
	return !slices.ContainsFunc(s.Members, func(m client.MemberStatus) bool { return m.Reachable }) &&
		slices.ContainsFunc(s.Members, func(m client.MemberStatus) bool { return strings.HasPrefix(m.Error, client.ErrNotAllowed.Error()) })
}

type statusReport struct {
	CanOrder bool `json:"can_order"`
	// Spare is how many more members may fail, or if negative how many are missing.
	Spare         int            `json:"spare"`
	Size          uint64         `json:"size"`
	Suspected     []int          `json:"suspected"`
	Convicted     []int          `json:"convicted"`
	Needed        int            `json:"needed"`
	RosterVersion uint64         `json:"roster_version"`
	Removed       []int          `json:"removed"`
	Members       []memberReport `json:"members"`
	// FeaturesAvailable lists those that are off, and that every member supports.
	FeaturesOn        []string `json:"features_on"`
	FeaturesAvailable []string `json:"features_available"`
	// Diverged lists the members whose state is wrong. NotDeterministic is set if f+1
	// members have found that no state is the right one.
	Diverged         []int `json:"diverged"`
	NotDeterministic bool  `json:"not_deterministic"`
}

type memberReport struct {
	client.MemberStatus
	Lag         uint64 `json:"lag"`
	SuspectedBy []int  `json:"suspected_by"`
	ConvictedBy []int  `json:"convicted_by"`
}

func newStatusReport(s client.Status) statusReport {
	r := statusReport{
		CanOrder: s.CanOrder(), Spare: s.Spare(), Size: credibleSize(s), Needed: s.Needed, RosterVersion: s.RosterVersion,
		Removed: append([]int{}, s.Removed...), Suspected: []int{}, Convicted: append([]int{}, s.Convicted()...),
		FeaturesOn: s.FeaturesOn(), FeaturesAvailable: append([]string{}, admin.Available(s)...),
		Diverged: append([]int{}, s.Diverged()...), NotDeterministic: notDeterministic(s),
	}
	for _, m := range s.Members {
		report := memberReport{MemberStatus: m, SuspectedBy: []int{}, ConvictedBy: []int{}}
		if m.Reachable && m.Size < r.Size {
			report.Lag = r.Size - m.Size
		}
		for _, other := range s.Members {
			if slices.Contains(other.Suspected, m.Member) {
				report.SuspectedBy = append(report.SuspectedBy, other.Member)
			}
			if slices.Contains(other.Convicted, m.Member) {
				report.ConvictedBy = append(report.ConvictedBy, other.Member)
			}
		}
		if len(report.SuspectedBy) > 0 {
			r.Suspected = append(r.Suspected, m.Member)
		}
		r.Members = append(r.Members, report)
	}
	return r
}

// credibleSize is the size that f+1 members claim to have reached, or all that
// answered if they are fewer. So a liar cannot make the others seem to lag.
func credibleSize(s client.Status) uint64 {
	var sizes []uint64
	for _, m := range s.Members {
		if m.Reachable {
			sizes = append(sizes, m.Size)
		}
	}
	if len(sizes) == 0 {
		return 0
	}
	slices.Sort(sizes)
	return sizes[max(0, len(sizes)-s.Needed)]
}

func (r statusReport) writeJSON(w io.Writer) error { return json.NewEncoder(w).Encode(r) }

func (r statusReport) writeText(w io.Writer) error {
	var b strings.Builder
	switch {
	case !r.CanOrder:
		fmt.Fprintf(&b, "The cluster cannot order. It needs %s.\n\n", count(-r.Spare, "more working member"))
	case r.Spare == 0:
		b.WriteString("The cluster can order, but cannot take another failure.\n\n")
	default:
		fmt.Fprintf(&b, "The cluster can order, and can take %s.\n\n", count(r.Spare, "more failure"))
	}
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tSTATE\tENTRIES\tLAG\tWORMHOLE\tNOTES")
	for _, m := range r.Members {
		state, size, lag := "unreachable", "-", "-"
		if m.Reachable {
			state, size, lag = m.State, strconv.FormatUint(m.Size, 10), strconv.FormatUint(m.Lag, 10)
		}
		if m.State == client.StateOrdering && slices.Contains(r.Diverged, m.Member) {
			state = "diverged"
		}
		if slices.Contains(r.Convicted, m.Member) {
			state = "convicted"
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\n", m.Member, state, size, lag, m.wormhole(), cmp.Or(r.notes(m), "-"))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	if r.NotDeterministic {
		b.WriteString("\nThe application is not deterministic, or the members run different versions of it.\n")
	}
	if r.RosterVersion > 0 {
		fmt.Fprintf(&b, "\n%s\n", rosterLine(r.RosterVersion, r.Removed))
	}
	if slices.ContainsFunc(r.Members, func(m memberReport) bool { return m.Wormhole == string(wormholeid.Soft) }) {
		b.WriteString("\nA soft wormhole is for development: its host can make it lie.\n")
	}
	r.writeBuilds(&b)
	_, err := io.WriteString(w, b.String())
	return err
}

func (m memberReport) wormhole() string {
	switch {
	case m.Wormhole == "" || m.Wormhole == string(wormholeid.Soft):
		return cmp.Or(m.Wormhole, "-")
	case m.Attested:
		return m.Wormhole + ", attested"
	}
	return m.Wormhole + ", unattested"
}

func (r statusReport) notes(m memberReport) string {
	var unlinked []int
	for _, other := range r.Members {
		if m.Reachable && other.Reachable && other.Member != m.Member && !slices.Contains(m.Linked, other.Member) {
			unlinked = append(unlinked, other.Member)
		}
	}
	notes := []string{
		m.Error, r.lacking(m), m.Reason, r.divergence(m),
		naming("convicted by", m.ConvictedBy), naming("suspected by", m.SuspectedBy), naming("no link to", unlinked),
	}
	if m.FirstIndex > 0 {
		notes = append(notes, fmt.Sprint("keeps entries from ", m.FirstIndex))
	}
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}

// naming writes "suspected by 1, 2", or nothing for no members.
func naming(phrase string, members []int) string {
	if len(members) == 0 {
		return ""
	}
	numbers := make([]string, len(members))
	for i, m := range members {
		numbers[i] = strconv.Itoa(m)
	}
	return phrase + " " + strings.Join(numbers, ", ")
}
