package cli

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/wormhole"
)

const identityFile = "identity.json"

func newWormholeCreateCommand() *cobra.Command {
	var f wormholeFlags
	var mode string
	cmd := &cobra.Command{
		Use:     "create --tpm ADDRESS --dir FOLDER",
		Short:   "Make a wormhole that belongs to no cluster, for sign and verify",
		Long:    "Make a wormhole that belongs to no cluster. Its public identity is FOLDER/" + identityFile + ".",
		Example: "  pawl wormhole create --tpm /dev/tpmrm0 --dir stamp",
		Args:    arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := f.settings(cmd)
			if err != nil {
				return err
			}
			journal, err := wormholes.ParseJournal(mode)
			if err != nil {
				return usageError{err}
			}
			path := filepath.Join(settings.Dir, identityFile)
			if _, err := os.Lstat(path); err == nil {
				return fmt.Errorf("%s already exists; name a new folder, because old certificates need that identity", path)
			}
			identity, err := wormholes.Provision(cmd.Context(), settings, journal)
			if err != nil {
				return err
			}
			b, err := json.Marshal(identity)
			if err == nil {
				err = config.CreateFile(path, append(b, '\n'), 0o644)
			}
			if err != nil {
				return errors.Join(err, wormholes.Remove(cmd.Context(), settings))
			}
			cmd.PrintErrln("Made a wormhole. Whoever verifies its certificates needs", shellWord(path))
			return nil
		},
	}
	f.register(cmd)
	f.registerOwner(cmd)
	cmd.Flags().StringVar(&mode, "journal", "auto", "journal `mode`: auto, on or off")
	return cmd
}

func newWormholeSignCommand() *cobra.Command {
	var f wormholeFlags
	var force bool
	cmd := &cobra.Command{
		Use:     "sign FILE",
		Short:   "Print a certificate for FILE (- is stdin) under the wormhole's next id",
		Example: "  pawl wormhole sign --tpm /dev/tpmrm0 --dir stamp report.pdf > report.cert",
		Args:    arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			settings, err := f.settings(cmd)
			if err != nil {
				return err
			}
			digest, err := digestFile(cmd, args[0])
			if err != nil {
				return err
			}
			w, err := wormholes.Open(cmd.Context(), settings)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, w.Close()) }()
			if own, err := loadIdentity(filepath.Join(settings.Dir, identityFile)); !force && (err != nil || !own.Equal(w.Identity())) {
				return errors.New(`this wormhole may be a member's, whose stream a stray signature would end; use the --dir of one from "pawl wormhole create", or give --force`)
			}
			mark, err := w.Mark(cmd.Context())
			if err != nil {
				return err
			}
			cert, err := w.Sign(cmd.Context(), mark, digest)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), base64.StdEncoding.EncodeToString(cert.Bytes()))
			return err
		},
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&force, "force", false, "sign even with a wormhole that may be a member's")
	return cmd
}

func newWormholeVerifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify IDENTITY CERTIFICATE FILE",
		Short: "Check a certificate for FILE (- is stdin), with no TPM",
		Long: `Check a certificate for FILE (- is stdin), with no TPM. It prints the id, the
mark that the certificate follows and the mark that it leaves. Nothing was signed
between two certificates if one follows the mark that the other leaves.

IDENTITY is an identity.json or a member file.`,
		Example: "  pawl wormhole verify stamp/identity.json report.cert report.pdf",
		Args:    arguments("IDENTITY", "CERTIFICATE", "FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			identity, err := loadIdentity(args[0])
			if err != nil {
				return err
			}
			verifier, err := wormholes.NewVerifier(identity)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			cert, err := loadCertificate(args[1])
			if err != nil {
				return err
			}
			digest, err := digestFile(cmd, args[2])
			if err != nil {
				return err
			}
			if err := verifier.Verify(digest, cert); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "id       %d\nfollows  %s\nleaves   %s\n", cert.ID, cert.Before(), cert.After(digest))
			return err
		},
	}
}

func loadIdentity(path string) (identity wormholeid.Identity, err error) {
	if f, err := enrol.Load(path); err == nil {
		return f.Wormhole, nil
	}
	text, err := config.ReadText(path)
	if err != nil {
		return identity, err
	}
	if json.Unmarshal([]byte(text), &identity) != nil || identity.Kind == "" {
		return identity, fmt.Errorf("%s is not a wormhole's identity; give an %s or a member file", path, identityFile)
	}
	return identity, nil
}

func loadCertificate(path string) (wormhole.Certificate, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return wormhole.Certificate{}, err
	}
	b, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil {
		return wormhole.Certificate{}, fmt.Errorf(`%s is not a certificate; give what "pawl wormhole sign" printed`, path)
	}
	return wormhole.ParseCertificate(b)
}

func digestFile(cmd *cobra.Command, path string) (wormhole.Digest, error) {
	in := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return wormhole.Digest{}, err
		}
		defer func() { _ = file.Close() }()
		in = file
	}
	h := sha256.New()
	_, err := io.Copy(h, in)
	return wormhole.Digest(h.Sum(nil)), err
}
