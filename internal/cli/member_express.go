package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/express"
)

func newMemberExpressCommand() *cobra.Command {
	var f changeFlags
	cmd := &cobra.Command{
		Use:   "express on|off",
		Short: "Turn express ordering on or off",
		Long: `Turn express ordering on or off.

While it is on and all members are well, they order with their node keys alone. That
spares a TPM chip its 100 ms or more for each signature. They go back to their
wormholes as soon as one member is late.

The first "on" switches on the feature pawl.express, which every member must be running
and support. After that no member can go back to a release without it, even when
express ordering is off again.`,
		Example:   "  pawl member express on --key admin.key",
		ValidArgs: []string{"on", "off"},
		Args:      arguments("on|off"),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			if !slices.Contains(cmd.ValidArgs, args[0]) {
				return usagef("%q is neither on nor off; give one of them", args[0])
			}
			return nil
		},
		RunE: f.change(func(s *adminSession, args []string) (*roster.Change, error) {
			return expressChange(s.status, args[0] == "on")
		}),
	}
	f.register(cmd)
	return cmd
}

func expressChange(status client.Status, on bool) (*roster.Change, error) {
	switch switched := slices.Contains(status.FeaturesOn(), feature.Express); {
	case switched && on:
		return &roster.Change{Op: roster.ResumeExpress}, nil
	case switched:
		return &roster.Change{Op: roster.PauseExpress}, nil
	case on:
		features := feature.Set{feature.Express}
		return &roster.Change{Op: roster.Switch, Features: features}, admin.CheckSupport(status, features)
	}
	return nil, errors.New("express ordering is off already, as too few members say that it was ever on; there is nothing to change")
}

// registerExpress adds --express to a command that makes a cluster.
func registerExpress(cmd *cobra.Command, mode *feature.ExpressMode) {
	cmd.Flags().StringVar((*string)(mode), "express", string(feature.ExpressAuto), "`mode` of express ordering: on, off, or auto for on with a TPM chip")
}

// runIsOpen reports whether every member takes part in an express run, as a run needs.
func runIsOpen(s client.Status) bool {
	return !slices.ContainsFunc(s.Members, func(m client.MemberStatus) bool { return m.Express != express.Open.String() })
}

// writeExpress says which path the cluster orders by, if it has a choice.
func (r statusReport) writeExpress(w io.Writer) {
	isOn := func(m memberReport) bool { return m.Express != "" }
	switch {
	case r.Express:
		fmt.Fprintln(w, "An express run is open: the members order without their wormholes.")
	case slices.ContainsFunc(r.Members, isOn):
		fmt.Fprintln(w, "No express run is open: the members order with their wormholes until all are well.")
		for _, m := range r.Members {
			if m.ExpressClosed != "" {
				fmt.Fprintf(w, "Member %d closed the last run because %s.\n", m.Member, m.ExpressClosed)
			}
		}
	case slices.Contains(r.FeaturesOn, feature.Express):
		fmt.Fprintln(w, "Express ordering is off; \"pawl member express on\" turns it on again.")
	}
}
