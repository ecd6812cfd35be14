package cli

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

// adminFlags are the flags of every command that needs an admin's key.
type adminFlags struct {
	cluster clusterFlag
	keys    []string
	timeout duration
}

func (f *adminFlags) register(cmd *cobra.Command) {
	f.cluster.register(cmd)
	f.timeout = duration(defaultTimeout)
	cmd.Flags().StringArrayVar(&f.keys, "key", nil, "an admin's key `file`; repeatable (default $PAWL_ADMIN_KEY, or admin.key beside the cluster file)")
	cmd.Flags().Var(&f.timeout, "timeout", "how long to wait without progress")
}

// adminSession is one command's view of a cluster, and the keys that it signs with.
type adminSession struct {
	cmd     *cobra.Command
	timeout time.Duration
	// file is the cluster file at path, with the changes learnt since.
	path     string
	file     *cluster.Cluster
	keyFiles []string
	keys     []ed25519.PrivateKey

	// client and status are set by connect.
	client *client.Client
	status client.Status
	// stillRunning lists the members that are to be waived although they answer.
	stillRunning []int
}

// with makes the RunE of a command that needs an admin's key.
func (f *adminFlags) with(run func(s *adminSession, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) (err error) {
		s := &adminSession{cmd: cmd, timeout: time.Duration(f.timeout), keyFiles: f.keys}
		s.path, err = f.cluster.path()
		if err != nil {
			return err
		}
		s.file, err = wormholes.LoadCluster(s.path)
		if err != nil {
			return err
		}
		if len(f.keys) == 0 {
			s.keyFiles = []string{cmp.Or(os.Getenv("PAWL_ADMIN_KEY"), filepath.Join(filepath.Dir(s.path), "admin.key"))}
		}
		for _, path := range s.keyFiles {
			key, err := cluster.LoadKey(path)
			if errors.Is(err, fs.ErrNotExist) && len(f.keys) == 0 {
				return fmt.Errorf("%w; name an admin's key with --key", err)
			} else if err != nil {
				return err
			}
			s.keys = append(s.keys, key)
		}
		defer s.disconnect()
		return run(s, args)
	}
}

func (s *adminSession) publicKey(i int) roster.Key { return roster.Key(cluster.PublicKey(s.keys[i])) }

// connect speaks to the members under the key of that index, and learns their
// roster and how they are.
func (s *adminSession) connect(key int) (err error) {
	s.disconnect()
	s.client, err = client.Open(s.path, s.keyFiles[key], client.WithTimeout(s.timeout))
	if err != nil {
		return err
	}
	s.file, s.status, err = inspect(s.cmd.Context(), s.client, s.file)
	return err
}

func (s *adminSession) disconnect() {
	if s.client != nil {
		_ = s.client.Close() // Nothing is under way.
	}
}

// inspect returns the members' status, and the file with the changes that they prove.
func inspect(ctx context.Context, c *client.Client, file *cluster.Cluster) (*cluster.Cluster, client.Status, error) {
	status := c.Status(ctx)
	reached := false
	for _, m := range status.Members {
		reached = reached || m.Reachable
	}
	switch {
	case ctx.Err() != nil:
		return nil, status, context.Cause(ctx)
	case turnedAway(status):
		return nil, status, fmt.Errorf("the members do not list the key %s; name another with --key", c.ID())
	case !reached:
		first := status.Members[0]
		return nil, status, fmt.Errorf("no member answers (member %d: %s); start them, or get a newer cluster file", first.Member, first.Error)
	case status.RosterVersion <= file.Chain.Latest().Version:
		return file, status, nil
	}
	handovers, err := c.Handovers(ctx)
	for i := len(file.Chain) - 1; i < len(handovers) && err == nil; i++ {
		var h roster.Handover
		h, err = roster.ParseHandover(handovers[i])
		if err == nil {
			file, err = file.Extend(h)
		}
	}
	return file, status, err
}

var errNoNews = errors.New("no news")

// await asks the members how they are until the condition holds, and fails with
// errNoNews after patience. It lets each round of questions end, which takes 3 s if
// a member keeps silent: to cut one short would let that member hide the others' news.
func (s *adminSession) await(patience time.Duration, holds func() bool) error {
	ctx, deadline := s.cmd.Context(), time.Now().Add(patience)
	for poll := time.Tick(100 * time.Millisecond); time.Now().Before(deadline); {
		if file, status, err := inspect(ctx, s.client, s.file); err == nil {
			s.file, s.status = file, status
			if holds() {
				return nil
			}
		}
		select {
		case <-poll:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return fmt.Errorf("%w after %v", errNoNews, patience)
}

// show checks a change against the roster, and puts it before the admin.
func (s *adminSession) show(c *roster.Change) (next *roster.Roster, err error) {
	for i, path := range s.keyFiles {
		key := s.publicKey(i)
		if !s.file.Chain.Latest().Admins.Has(key) && !admin.Basis(s.file, c).Admins.Has(key) {
			return nil, fmt.Errorf("%s is not an admin's key; \"pawl member list\" shows which are", path)
		}
	}
	next, err = admin.Preview(s.file, c)
	if err != nil {
		return nil, err
	}
	for _, line := range admin.Describe(s.file, c, next) {
		s.cmd.PrintErrln(printable(line))
	}
	s.warnOfFeatures(c)
	return next, nil
}

func (s *adminSession) sign(c *roster.Change) {
	for _, key := range s.keys {
		c.Approve(s.file.ID, key)
	}
}

// ask has the admin type a word.
func (s *adminSession) ask(word string) error {
	s.cmd.PrintErrf("Type %q to go on: ", word)
	if !confirmed(s.cmd, word) {
		return fmt.Errorf("nothing was signed; type %q, or give --yes", word)
	}
	return nil
}

// missing counts the approvals that a change still needs.
func (s *adminSession) missing(c *roster.Change) int {
	admins := admin.Basis(s.file, c).Admins
	missing := admins.Threshold
	for _, key := range c.Approvers(s.file.ID, nil) {
		if admins.Has(key) {
			missing--
		}
	}
	return max(0, missing)
}
