package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// keyEdit is what the flags ask of one list of keys.
type keyEdit struct {
	list        string
	add, remove []string
}

func (e keyEdit) empty() bool { return len(e.add)+len(e.remove) == 0 }

func (e keyEdit) check() error {
	for _, id := range slices.Concat(e.add, e.remove) {
		if _, err := cluster.ParsePublicKey(id); err != nil {
			return usageError{err}
		}
	}
	return nil
}

func (e keyEdit) apply(keys []roster.Key) ([]roster.Key, error) {
	keys = slices.Clone(keys)
	for i, id := range slices.Concat(e.add, e.remove) {
		public, err := cluster.ParsePublicKey(id)
		if err != nil {
			return nil, err
		}
		key := roster.Key(public)
		switch at, adding := slices.Index(keys, key), i < len(e.add); {
		case adding && at >= 0:
			return nil, fmt.Errorf("%s is among the %s already; leave it out", admin.KeyID(key), e.list)
		case adding:
			keys = append(keys, key)
		case at < 0:
			return nil, fmt.Errorf("%s is not among the %s; \"pawl member list\" shows which keys are", admin.KeyID(key), e.list)
		default:
			keys = slices.Delete(keys, at, at+1)
		}
	}
	if len(keys) > limit.Keys {
		return nil, fmt.Errorf("%d %s, where the limit is %d; let them share keys", len(keys), e.list, limit.Keys)
	}
	return keys, nil
}

// access returns nil if the flags leave the list alone.
func (e keyEdit) access(now roster.Access, opened, closed []string) (*roster.Access, error) {
	opening, closing := slices.Contains(opened, e.list), slices.Contains(closed, e.list)
	switch {
	case opening && (closing || !e.empty()):
		return nil, usagef("--open %s admits every key; leave out the other flags for that list", e.list)
	case opening && now.All, closing && !now.All:
		return nil, fmt.Errorf("the %s are like that already; \"pawl member list\" shows them", e.list)
	case opening:
		return &roster.Access{All: true}, nil
	case e.empty() && !closing:
		return nil, nil
	case now.All && !closing:
		return nil, fmt.Errorf("every key is among the %s; give --close %[1]s to admit only the keys that you add", e.list)
	}
	keys, err := e.apply(now.Keys)
	return new(roster.NewAccess(false, keys)), err
}

func newMemberClientsCommand() *cobra.Command {
	var f changeFlags
	var opened, closed []string
	writers, readers := keyEdit{list: "writers"}, keyEdit{list: "readers"}
	cmd := &cobra.Command{
		Use:     "clients",
		Short:   "Change which keys may write and read",
		Example: "  pawl member clients --add-writer $(pawl key new app.key) --open readers",
		Args:    arguments(),
		PreRunE: func(*cobra.Command, []string) error {
			lists := slices.Concat(opened, closed)
			if i := slices.IndexFunc(lists, func(list string) bool { return list != writers.list && list != readers.list }); i >= 0 {
				return usagef("%q is no list; name writers or readers", lists[i])
			}
			if len(lists) == 0 && writers.empty() && readers.empty() {
				return usagef("nothing to change; give --add-writer, --remove-writer, --add-reader, --remove-reader, --open or --close")
			}
			return cmp.Or(writers.check(), readers.check())
		},
		RunE: f.change(func(s *adminSession, _ []string) (c *roster.Change, err error) {
			now, c := s.file.Chain.Latest(), &roster.Change{Op: roster.SetKeys}
			c.Writers, err = writers.access(now.Writers, opened, closed)
			if err == nil {
				c.Readers, err = readers.access(s.file.ReadersOf(now), opened, closed)
			}
			return c, err
		}),
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.StringSliceVar(&writers.add, "add-writer", nil, "`ids` of keys that may write from now on")
	flags.StringSliceVar(&writers.remove, "remove-writer", nil, "`ids` of keys that may write no longer")
	flags.StringSliceVar(&readers.add, "add-reader", nil, "`ids` of keys that may read from now on")
	flags.StringSliceVar(&readers.remove, "remove-reader", nil, "`ids` of keys that may read no longer")
	flags.StringSliceVar(&opened, "open", nil, "`lists` to admit every key to: writers, readers")
	flags.StringSliceVar(&closed, "close", nil, "open `lists` that are to admit only the keys added")
	return cmd
}

func newMemberAdminsCommand() *cobra.Command {
	var f changeFlags
	var threshold int
	admins := keyEdit{list: "admins"}
	cmd := &cobra.Command{
		Use:     "admins",
		Short:   "Change the admin keys, and how many must sign",
		Example: "  pawl member admins --add 12D3KooW...,12D3KooW... --threshold 2",
		Args:    arguments(),
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			switch given := cmd.Flags().Changed("threshold"); {
			case given && threshold < 1:
				return usagef("--threshold %d would let anybody sign; use 1 or more", threshold)
			case !given && admins.empty():
				return usagef("nothing to change; give --add, --remove or --threshold")
			}
			return admins.check()
		},
		RunE: f.change(func(s *adminSession, _ []string) (*roster.Change, error) {
			now := s.file.Chain.Latest().Admins
			if admins.empty() && threshold == now.Threshold {
				return nil, errors.New("that is the threshold already")
			}
			keys, err := admins.apply(now.Keys)
			return &roster.Change{Op: roster.SetKeys, Admins: new(roster.NewAdmins(keys, cmp.Or(threshold, now.Threshold)))}, err
		}),
	}
	f.register(cmd)
	cmd.Flags().StringSliceVar(&admins.add, "add", nil, "`ids` of new admin keys")
	cmd.Flags().StringSliceVar(&admins.remove, "remove", nil, "`ids` of keys that are admins no longer")
	cmd.Flags().IntVar(&threshold, "threshold", 0, "`number` of admins who must sign a change (default as it is)")
	return cmd
}
