package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

func newMemberListCommand() *cobra.Command {
	var f clientFlags
	var asJSON, offline bool
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Print the members, clients and admins, verified",
		Args:  arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, file, err := f.latest(cmd, offline)
			if err != nil {
				return err
			}
			report, err := newRosterReport(file)
			if err != nil {
				return err
			} else if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
			}
			return report.writeText(cmd.OutOrStdout())
		},
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.Flags().BoolVar(&offline, "offline", false, "print what the cluster file says, with no key and no network")
	return cmd
}

func newMemberSyncCommand() *cobra.Command {
	var f clientFlags
	var out string
	cmd := &cobra.Command{
		Use:   "sync",
		Short: "Write the changes that the members prove into the cluster file",
		Args:  arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			path, file, err := f.latest(cmd, false)
			if err != nil {
				return err
			}
			out = cmp.Or(out, path)
			if err := file.SaveChanges(path, out); err != nil {
				return err
			}
			cmd.PrintErrf("%s is at roster version %d.\n", shellWord(out), file.Chain.Latest().Version)
			return nil
		},
	}
	f.register(cmd)
	cmd.Flags().StringVar(&out, "out", "", outHelp)
	return cmd
}

// latest returns the cluster file, with the changes since unless offline is set.
func (f *clientFlags) latest(cmd *cobra.Command, offline bool) (path string, file *cluster.Cluster, err error) {
	path, err = f.cluster.path()
	if err == nil {
		file, err = wormholes.LoadCluster(path)
	}
	if err == nil && !offline {
		err = f.with(func(cmd *cobra.Command, c *client.Client, _ []string) (err error) {
			file, _, err = inspect(cmd.Context(), c, file)
			return err
		})(cmd, nil)
	}
	return path, file, err
}

type rosterReport struct {
	RosterVersion uint64       `json:"roster_version"`
	Members       []seatReport `json:"members"`
	Removed       []int        `json:"removed"`
	NextMember    int          `json:"next_member"`
	Writers       []string     `json:"writers"`
	Readers       []string     `json:"readers"`
	Admins        []string     `json:"admins"`
	Threshold     int          `json:"threshold"`
}

type seatReport struct {
	Member    int      `json:"member"`
	Key       string   `json:"key"`
	Addresses []string `json:"addresses"`
	Wormhole  string   `json:"wormhole"`
	Attested  bool     `json:"attested"`
	Journal   bool     `json:"journal"`

	description string
}

func newRosterReport(file *cluster.Cluster) (rosterReport, error) {
	now := file.Chain.Latest()
	r := rosterReport{
		RosterVersion: now.Version, Removed: file.Chain.Removed(), NextMember: now.Highest + 1, Threshold: now.Admins.Threshold,
		Writers: keyIDs(now.Writers), Readers: keyIDs(file.ReadersOf(now)), Admins: keyIDs(roster.Access{Keys: now.Admins.Keys}),
	}
	members, err := file.MembersOf(now)
	for _, m := range members {
		seat := m.Seat()
		r.Members = append(r.Members, seatReport{
			Member: m.Number, Key: m.PeerID.String(), Addresses: seat.Addresses, Wormhole: seat.WormholeKind,
			Attested: seat.Attested, Journal: wormholes.HasJournal(m.Wormhole.Identity), description: admin.DescribeWormhole(seat),
		})
	}
	return r, err
}

func keyIDs(a roster.Access) []string {
	ids := []string{}
	if a.All {
		return append(ids, "all")
	}
	for _, key := range a.Keys {
		ids = append(ids, admin.KeyID(key))
	}
	return ids
}

func (r rosterReport) writeText(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%s The next new member is number %d.\n\n", rosterLine(r.RosterVersion, r.Removed), r.NextMember)
	fmt.Fprintln(table, "MEMBER\tKEY\tADDRESSES\tWORMHOLE")
	for _, m := range r.Members {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\n", m.Member, m.Key, printable(strings.Join(m.Addresses, ",")), m.description)
	}
	list := func(ids []string) string { return cmp.Or(strings.Join(ids, "\n  "), "none") }
	fmt.Fprintf(table, "\nWriters:\n  %s\nReaders:\n  %s\nAdmins, of whom %d must sign:\n  %s\n", list(r.Writers), list(r.Readers), r.Threshold, list(r.Admins))
	return table.Flush()
}

// rosterLine writes "Roster version 3, after the removal of 1, 2."
func rosterLine(version uint64, removed []int) string {
	return fmt.Sprintf("Roster version %d%s.", version, naming(", after the removal of", removed))
}
