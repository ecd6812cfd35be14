package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

func newMemberCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "member",
		Short: "List or change the members, clients and admins",
		Long: `List or change the members, clients and admins of a running cluster.

A change is signed by the admins and ordered through the log. With enough admin
keys at hand, give each with --key. Otherwise give --propose FILE, have the other
admins run "approve" on that file, and then run "apply".`,
	}
	cmd.AddCommand(newMemberListCommand(), newMemberSyncCommand(),
		newMemberSeatCommand(roster.Add, "add", "Add an enrolled host, under the next unused number"),
		newMemberSeatCommand(roster.Replace, "replace", "Give a member's number to a newly enrolled host"),
		newMemberRemoveCommand(), newMemberRejoinCommand(), newMemberRestartCommand(), newMemberFirstStartCommand(),
		newMemberClientsCommand(), newMemberAdminsCommand(), newMemberFeaturesCommand(), newMemberApproveCommand(), newMemberApplyCommand())
	return cmd
}

func newMemberSeatCommand(op roster.Op, name, short string) *cobra.Command {
	var f changeFlags
	var trust trustFlags
	var unattested bool
	cmd := &cobra.Command{
		Use:   name + " (--ca FILE ANSWER | --unattested MEMBER)",
		Short: short,
		Long: short + `.

The host runs "pawl enrol create" with that number, and answers a challenge that
was made with the first --key. Afterwards copy it the cluster file, and start it.`,
		Example: "  pawl member " + name + " --cluster cluster.yaml --key admin.key --ca makers.pem answer.json",
		Args:    arguments("FILE"),
		PreRunE: func(*cobra.Command, []string) error {
			if unattested == (len(trust.makers) > 0) {
				return usagef("give --ca FILE with the host's answer, or --unattested with its member file to trust the host instead")
			}
			return nil
		},
		RunE: f.change(func(s *adminSession, args []string) (*roster.Change, error) {
			organiser, err := trust.organiser(s.cmd, s.keyFiles[0])
			if err != nil {
				return nil, err
			}
			var onWord []enrol.File
			answered, err := loadMemberFiles(args)
			if err != nil {
				return nil, err
			} else if unattested {
				answered, onWord = nil, answered
			}
			members, err := organiser.Admit(answered, onWord)
			if err != nil {
				return nil, err
			}
			return &roster.Change{Op: op, Member: members[0].Seat()}, nil
		}),
	}
	f.register(cmd)
	f.registerPause(cmd)
	trust.register(cmd)
	cmd.Flags().BoolVar(&unattested, "unattested", false, "admit a soft or uncertified member on its host's word")
	return cmd
}

func newMemberRemoveCommand() *cobra.Command {
	var f changeFlags
	var numbers []int
	cmd := &cobra.Command{
		Use:   "remove MEMBER",
		Short: "Remove a member, whose number is never used again",
		Args:  cobra.MatchAll(arguments("MEMBER"), memberNumbers(&numbers)),
		RunE: f.change(func(*adminSession, []string) (*roster.Change, error) {
			return &roster.Change{Op: roster.Remove, Member: roster.Member{Number: numbers[0]}}, nil
		}),
	}
	f.register(cmd)
	return cmd
}

func newMemberRejoinCommand() *cobra.Command {
	var f changeFlags
	var numbers []int
	cmd := &cobra.Command{
		Use:   "rejoin MEMBER",
		Short: "Give a new stream to a running member whose own cannot go on",
		Long: `Give a new stream to a running member whose own cannot go on, because its wormhole
certified a frame that nobody holds. A member without a journal does this by itself.`,
		Args: cobra.MatchAll(arguments("MEMBER"), memberNumbers(&numbers)),
		RunE: f.change(func(s *adminSession, _ []string) (*roster.Change, error) {
			return admin.Rejoin(s.status, numbers[0])
		}),
	}
	f.register(cmd)
	return cmd
}

// memberNumbers requires one or more members' numbers, and stores them sorted.
func memberNumbers(numbers *[]int) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			return usageError{errors.New("missing the member's number")}
		}
		for _, arg := range args {
			n, err := strconv.ParseInt(arg, 10, 32)
			if err != nil || n < 1 {
				return usageError{fmt.Errorf("%q is not a member's number; \"pawl member list\" shows them", arg)}
			}
			*numbers = append(*numbers, int(n))
		}
		slices.Sort(*numbers)
		return nil
	}
}
