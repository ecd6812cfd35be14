package cli

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/wormhole/service"
)

func newWormholeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "wormhole", Short: "Examine, test, use, serve or remove a wormhole"}
	cmd.AddCommand(
		newWormholeInfoCommand(),
		newWormholeTestCommand(),
		newWormholeCreateCommand(),
		newWormholeSignCommand(),
		newWormholeVerifyCommand(),
		newWormholeServeCommand(),
		newWormholeRemoveCommand(),
	)
	return cmd
}

// wormholeFlags name a wormhole, by flags of their own or through a node's settings.
type wormholeFlags struct {
	given wormholes.Settings
	node  *nodeFlags
}

func (f *wormholeFlags) registerTPM(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.given.Address, "tpm", "", "the TPM's `address`: /dev/tpmrm0, unix:PATH, tcp:HOST:PORT, or soft")
	flags.StringVar(&f.given.EndorsementPasswordFile, "endorsement-password-file", "", "`file` with the TPM's endorsement password (default $"+wormholes.EndorsementPasswordVariable+")")
}

func (f *wormholeFlags) register(cmd *cobra.Command) {
	f.registerTPM(cmd)
	cmd.Flags().StringVar(&f.given.Dir, "dir", "", "the wormhole's private `folder`")
}

func (f *wormholeFlags) registerOwner(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.given.OwnerPasswordFile, "owner-password-file", "", "`file` with the TPM's owner password (default $"+wormholes.OwnerPasswordVariable+")")
}

func (f *wormholeFlags) registerRate(cmd *cobra.Command) {
	cmd.Flags().Float64Var(&f.given.MaxRate, "max-rate", 0, "highest `rate` of signatures a second (default no cap)")
}

func (f *wormholeFlags) registerNode(cmd *cobra.Command) {
	f.node = new(nodeFlags)
	f.node.register(cmd)
}

// settings lets each flag override the node's file.
func (f *wormholeFlags) settings(cmd *cobra.Command) (wormholes.Settings, error) {
	s := f.given
	if f.node != nil && (f.node.file != "" || s.Address == "" && s.Dir == "" && os.Getenv("PAWL_CONFIG") != "") {
		node, err := f.node.load()
		if err != nil {
			return s, err
		}
		s.Address, s.Dir = cmp.Or(s.Address, node.Wormhole.Address), cmp.Or(s.Dir, node.Wormhole.Dir)
		s.OwnerPasswordFile = cmp.Or(s.OwnerPasswordFile, node.Wormhole.OwnerPasswordFile)
		s.EndorsementPasswordFile = cmp.Or(s.EndorsementPasswordFile, node.Wormhole.EndorsementPasswordFile)
		if !cmd.Flags().Changed("max-rate") {
			s.MaxRate = node.Wormhole.MaxRate
		}
	}
	switch {
	case s.Address == "":
		return s, usagef("no TPM is named; give --tpm ADDRESS, or --tpm soft")
	case s.Dir == "" && cmd.Flags().Lookup("dir") != nil && !strings.HasPrefix(s.Address, "service:"):
		return s, usagef("no folder is named; give --dir FOLDER")
	}
	if err := errors.Join(wormholes.CheckAddress(s.Address), wormholes.CheckRate(s.MaxRate)); err != nil {
		return s, usageError{err}
	}
	return s, nil
}

// fromAnywhere makes the paths absolute, for a file in another folder.
func fromAnywhere(s wormholes.Settings) (wormholes.Settings, error) {
	var errs []error
	absolute := func(path string) string {
		path, err := filepath.Abs(path)
		errs = append(errs, err)
		return path
	}
	if path, ok := strings.CutPrefix(s.Address, "unix:"); ok {
		s.Address = "unix:" + absolute(path)
	}
	if s.EndorsementPasswordFile != "" {
		s.EndorsementPasswordFile = absolute(s.EndorsementPasswordFile)
	}
	return s, errors.Join(errs...)
}

func newWormholeServeCommand() *cobra.Command {
	var f wormholeFlags
	var socket, group string
	cmd := &cobra.Command{
		Use:   "serve --socket PATH",
		Short: "Offer a wormhole to one node on a unix socket",
		Long: `Offer a wormhole to one node on a unix socket, until interrupted.

Set the node's wormhole.address to service:PATH. Its user then needs no access to
the TPM, its passwords or the wormhole's folder.`,
		Example: "  pawl wormhole serve --tpm /dev/tpmrm0 --dir /var/lib/pawl-wormhole --socket /run/pawl/wormhole --group pawl",
		Args:    arguments(),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			settings, err := f.settings(cmd)
			if err != nil {
				return err
			}
			if socket == "" {
				return usagef("no socket is named; give --socket PATH")
			}
			gid, err := groupID(group)
			if err != nil {
				return err
			}
			detachLog(cmd, textHandler)
			w, err := wormholes.Open(cmd.Context(), settings)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, w.Close()) }()
			l, err := service.Listen(socket, gid)
			if err != nil {
				return err
			}
			cmd.PrintErrf("Serving a %s wormhole at service:%s\n", w.Identity().Kind, printable(socket))
			return w.Serve(cmd.Context(), l)
		},
	}
	f.register(cmd)
	f.registerRate(cmd)
	f.registerNode(cmd)
	cmd.Flags().StringVar(&socket, "socket", "", "`path` of the socket to make")
	cmd.Flags().StringVar(&group, "group", "", "`group` whose users may connect (default only this user)")
	return cmd
}

func groupID(name string) (int, error) {
	if name == "" {
		return -1, nil
	}
	if id, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(id), nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, fmt.Errorf("%w; create it, or give its number", err)
	}
	return strconv.Atoi(group.Gid)
}

func newWormholeRemoveCommand() *cobra.Command {
	var f wormholeFlags
	var yes bool
	cmd := &cobra.Command{
		Use:   "remove",
		Short: "Destroy a wormhole, and free what it holds in the TPM",
		Long: `Destroy a wormhole, and free its key and indices in the TPM. Nothing else in the
TPM is touched. Its certificates still verify.`,
		Example: "  pawl wormhole remove --config node1/node.yaml",
		Args:    arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := f.settings(cmd)
			if err != nil {
				return err
			}
			if !yes {
				cmd.PrintErrf("The wormhole in %s will never sign again, and its member must be replaced.\nType \"remove\" to go on: ", shellWord(settings.Dir))
				if !confirmed(cmd, "remove") {
					return errors.New(`nothing was removed; type "remove", or give --yes`)
				}
			}
			if err := wormholes.Remove(cmd.Context(), settings); err != nil {
				return err
			}
			cmd.PrintErrln("Removed the wormhole.")
			return nil
		},
	}
	f.register(cmd)
	f.registerOwner(cmd)
	f.registerNode(cmd)
	cmd.Flags().BoolVar(&yes, "yes", false, "do not ask first")
	return cmd
}

// confirmed reads on a goroutine, since Ctrl-C ends the context and not the read.
func confirmed(cmd *cobra.Command, word string) bool {
	typed := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(io.LimitReader(cmd.InOrStdin(), 256)).ReadString('\n')
		typed <- line
	}()
	select {
	case line := <-typed:
		return strings.TrimSpace(line) == word
	case <-cmd.Context().Done():
		return false
	}
}
