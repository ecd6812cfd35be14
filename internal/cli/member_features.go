package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

func newMemberFeaturesCommand() *cobra.Command {
	var f changeFlags
	var names []string
	var features feature.Set
	var asJSON bool
	switchOn := f.change(func(s *adminSession, _ []string) (*roster.Change, error) {
		return &roster.Change{Op: roster.Switch, Features: features}, admin.CheckSupport(s.status, features)
	})
	cmd := &cobra.Command{
		Use:   "features [--on NAMES]",
		Short: "List the features, or switch some on",
		Long: `List the features that are on or that some member supports, or switch some on.

A feature is a behaviour of Pawl or of its application that all members must take
up at one index. Every member must be running and support it. Once on, it stays on.

To list, any key that the cluster knows will do, as for "pawl status".`,
		Example: `  pawl member features
  pawl member features --on refunds --key admin.key`,
		Args: arguments(),
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			features, err = feature.NewSet(names...)
			switch {
			case err != nil:
				return usagef("--on: %v", err)
			case len(features) == 0 && (cmd.Flags().Changed("on") || f.propose != "" || f.out != ""):
				return usagef("no feature is named; give --on NAMES")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(features) > 0 {
				return switchOn(cmd, args)
			}
			reader := clientFlags{cluster: f.cluster, timeout: f.timeout}
			if len(f.keys) > 0 {
				reader.key = f.keys[0]
			}
			status, err := reader.status(cmd)
			if err != nil {
				return err
			} else if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(map[string][]admin.Feature{"features": admin.Features(status)})
			}
			return writeFeatures(cmd.OutOrStdout(), status)
		},
	}
	f.register(cmd)
	cmd.Flags().StringSliceVar(&names, "on", nil, "`names` of the features to switch on")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the list as one JSON object")
	cmd.MarkFlagsMutuallyExclusive("on", "json")
	return cmd
}

// status asks the members how they are, and fails if none answers.
func (f *clientFlags) status(cmd *cobra.Command) (status client.Status, err error) {
	_, file, err := f.latest(cmd, true)
	if err != nil {
		return status, err
	}
	err = f.with(func(cmd *cobra.Command, c *client.Client, _ []string) (err error) {
		_, status, err = inspect(cmd.Context(), c, file)
		return err
	})(cmd, nil)
	return status, err
}

func writeFeatures(w io.Writer, status client.Status) error {
	table, features := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0), admin.Features(status)
	if len(features) == 0 {
		fmt.Fprintln(table, "No member reports a feature.")
	} else {
		fmt.Fprintln(table, "FEATURE\tSTATE\tSUPPORTED BY\tLACKED BY")
	}
	numbers := func(members []int) string { return cmp.Or(strings.TrimSpace(naming("", members)), "-") }
	for _, f := range features {
		state := "off"
		if f.On {
			state = "on"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", f.Name, state, numbers(f.SupportedBy), numbers(f.LackedBy))
	}
	for _, m := range status.Members {
		if !m.Reachable {
			fmt.Fprintf(table, "\nMember %d does not answer: %s\n", m.Member, m.Error)
		}
	}
	if available := admin.Available(status); len(available) > 0 {
		fmt.Fprintf(table, "\nTo switch on what all members support, run: pawl member features --on %s\n", strings.Join(available, ","))
	}
	return table.Flush()
}

// order has the members order a change, with their support if it is a switch.
func (s *adminSession) order(c *roster.Change) error {
	if c.Op != roster.Switch {
		return s.client.ApplyChange(s.cmd.Context(), c.Bytes())
	}
	if err := admin.CheckSupport(s.status, c.Features); err != nil {
		return err
	}
	if err := admin.CollectSupport(s.cmd.Context(), s.client, s.file.Chain.Latest(), c); err != nil {
		return err
	}
	err := s.client.ApplyChange(s.cmd.Context(), c.Bytes())
	if errors.Is(err, client.ErrChangeRefused) {
		// The members' words are the first release's, which would mislead here.
		return fmt.Errorf("%w, as happens if another is ordered first; the members' logs say why, and you can make it again", client.ErrChangeRefused)
	}
	return err
}

// warnOfFeatures says what a newcomer's program needs. A member file does not tell which
// program its host will run.
func (s *adminSession) warnOfFeatures(c *roster.Change) {
	on := feature.Set(s.status.FeaturesOn())
	if len(on) > 0 && (c.Op == roster.Add || c.Op == roster.Replace) {
		s.cmd.PrintErrf("The program of member %d must support %v, which the cluster has on. Otherwise it cannot take part.\n", c.Member.Number, on)
	}
}

// registerFounding adds --features to a command that makes a cluster.
func registerFounding(cmd *cobra.Command, names *[]string) {
	cmd.Flags().StringSliceVar(names, "features", nil, "`names` of your application's features, to start with them on beside Pawl's own; or none, to start without any")
}
