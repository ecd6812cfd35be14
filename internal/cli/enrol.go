package cli

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

func newEnrolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "enrol",
		Aliases: []string{"enroll"},
		Short:   "Form a cluster from separate hosts, by exchanging public files",
		Long: `Form a cluster from separate hosts. No private key leaves its host.

  1. Each host runs create, and sends its member file to the organiser.
  2. The organiser runs challenge on each, and sends the result back.
  3. Each host runs answer, and sends the result to the organiser.
  4. The organiser runs assemble, and sends everybody the cluster file.`,
	}
	cmd.AddCommand(newEnrolCreateCommand(), newEnrolChallengeCommand(), newEnrolAnswerCommand(), newEnrolAssembleCommand())
	return cmd
}

func newEnrolCreateCommand() *cobra.Command {
	var f wormholeFlags
	var host enrol.Host
	var mode, certificate string
	cmd := &cobra.Command{
		Use:     "create --dir FOLDER --member N --address HOST:PORT --tpm ADDRESS",
		Short:   "On a host: make its key, wormhole, settings and member file",
		Example: "  pawl enrol create --dir node --member 1 --address 192.0.2.1:7400 --tpm /dev/tpmrm0",
		Args:    arguments(),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			host.Wormhole, err = f.settings(cmd)
			if err != nil {
				return err
			}
			host.Dir = host.Wormhole.Dir
			host.Wormhole, err = fromAnywhere(host.Wormhole)
			if err != nil {
				return err
			}
			if certificate != "" {
				host.Certificates, err = loadCertificates(cmd, certificate)
				if err != nil {
					return err
				}
				if len(host.Certificates) == 0 {
					return fmt.Errorf("%s holds no certificate for an RSA endorsement key of TPM 2.0; fetch that one from the TPM's maker", certificate)
				}
			}
			host.Journal, err = wormholes.ParseJournal(mode)
			if err := errors.Join(err, host.Check()); err != nil {
				return usageError{err}
			}
			file, err := enrol.Create(cmd.Context(), host)
			if err != nil {
				return err
			}
			cmd.PrintErrf("Made member %d, with key %s.\nSend the organiser %s\n", file.Member, file.Key, shellWord(filepath.Join(host.Dir, enrol.MemberFile)))
			if file.EndorsementCertificate == nil {
				cmd.PrintErrln("It has no endorsement certificate, so it can be admitted only with --unattested.")
			}
			return nil
		},
	}
	f.registerTPM(cmd)
	f.registerOwner(cmd)
	f.registerRate(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.given.Dir, "dir", "", "the node's `folder`, new or empty")
	flags.IntVar(&host.Member, "member", 0, "the `number` that the organiser gave this host")
	flags.StringSliceVar(&host.Addresses, "address", nil, "`HOST:PORT` or quic://HOST:PORT at which others reach this node")
	flags.StringVar(&mode, "journal", "auto", "journal `mode`: auto (off for a device, else on), on or off")
	flags.StringVar(&certificate, "endorsement-certificate", "", "`file` with the RSA-2048 endorsement certificate and any issuers, in place of the one in the TPM")
	flags.BoolVar(&host.Unattested, "unattested", false, "leave out the certificate in the TPM, such as one that is for another key")
	flags.BoolVar(&host.NoIntermediates, "no-intermediates", false, "leave out the certificate's issuers, for an organiser whose release cannot read them")
	return cmd
}

func newEnrolAnswerCommand() *cobra.Command {
	var f wormholeFlags
	cmd := &cobra.Command{
		Use:     "answer --config FILE CHALLENGE",
		Short:   "On a host: print its TPM's answer to the organiser's challenge",
		Example: "  pawl enrol answer --config node/node.yaml challenge1.json > answer1.json",
		Args:    arguments("CHALLENGE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, err := f.settings(cmd)
			if err != nil {
				return err
			}
			file, err := enrol.Load(args[0])
			if err != nil {
				return err
			}
			file, err = enrol.Answer(cmd.Context(), settings, file)
			if err != nil {
				return err
			}
			_, err = cmd.OutOrStdout().Write(file.Bytes())
			return err
		},
	}
	f.register(cmd)
	f.registerNode(cmd)
	return cmd
}
