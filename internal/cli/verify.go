package cli

import (
	"encoding/base64"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/config"
)

type verifyFlags struct {
	cluster          clusterFlag
	since            sinceFlags
	checkpoint, json bool
}

func newVerifyCommand() *cobra.Command {
	var f verifyFlags
	cmd := &cobra.Command{
		Use:   "verify FILE",
		Short: "Check a receipt, checkpoint, consistency proof or backup, with no network",
		Long: `Check a receipt against the cluster file, and print the entry that it proves as
"pawl log" would. With --checkpoint check a checkpoint, and with --since a
consistency proof, and print the size and root. If FILE is a folder, check all of
the backup in it. None needs a key or a network. - is stdin.`,
		Args: arguments("FILE"),
		RunE: f.run,
	}
	f.cluster.register(cmd)
	f.since.register(cmd, "the `file` with the older checkpoint, receipt or proof")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
	cmd.Flags().BoolVar(&f.checkpoint, "checkpoint", false, "check only the signatures of a checkpoint")
	cmd.MarkFlagsMutuallyExclusive("since", "checkpoint")
	return cmd
}

func (f *verifyFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.since.check(); err != nil {
		return err
	}
	if info, err := os.Stat(args[0]); err == nil && info.IsDir() && args[0] != "-" {
		if f.checkpoint || f.json || f.since.file != "" {
			return usagef("%s is a folder; a backup is checked without --checkpoint, --since and --json", args[0])
		}
		return verifyBackup(cmd, f.cluster, args[0])
	}
	path, err := f.cluster.path()
	if err != nil {
		return err
	}
	verifier, err := client.NewVerifier(path)
	if err != nil {
		return err
	}
	if f.checkpoint {
		checkpoint, err := readCheckpoint(cmd, verifier, args[0])
		if err != nil {
			return err
		}
		return f.printCheckpoint(cmd, "The checkpoint is valid", checkpoint)
	}
	text, err := readProof(cmd, args[0])
	if err != nil {
		return err
	}
	if f.since.file != "" {
		return f.consistency(cmd, verifier, args[0], text)
	}
	entry, checkpoint, err := verifier.Receipt(text)
	if errors.Is(err, client.ErrMalformed) {
		return fmt.Errorf("%s: %w\nif it is no receipt, give --checkpoint for a checkpoint, or --since OLDER for a consistency proof", args[0], err)
	} else if err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	cmd.PrintErrf("The receipt is valid: entry %d of %d, %s.\n", entry.Index, checkpoint.Size, naming("signed by members", checkpoint.Signers))
	_, err = cmd.OutOrStdout().Write(appendEntry(nil, entry, f.json))
	return err
}

func (f *verifyFlags) consistency(cmd *cobra.Command, verifier *client.Verifier, name string, proof []byte) error {
	older, err := f.since.read(cmd, verifier)
	if err != nil {
		return err
	}
	newer, err := verifier.Consistency(older, proof)
	if err != nil {
		return fmt.Errorf("%s: %w", name, f.since.explain(err, f.cluster, older))
	}
	return f.printCheckpoint(cmd, fmt.Sprintf("The proof is valid: the log of size %d extends that of size %d", newer.Size, older.Size), newer)
}

func (f *verifyFlags) printCheckpoint(cmd *cobra.Command, verdict string, c client.Checkpoint) error {
	cmd.PrintErrf("%s, %s.\n", verdict, naming("signed by members", c.Signers))
	format := "%d\t%s\n"
	if f.json {
		format = `{"size":%d,"root":"%s"}` + "\n"
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), format, c.Size, base64.StdEncoding.EncodeToString(c.Root[:]))
	return err
}

func readCheckpoint(cmd *cobra.Command, verifier *client.Verifier, path string) (client.Checkpoint, error) {
	text, err := readProof(cmd, path)
	if err != nil {
		return client.Checkpoint{}, err
	}
	checkpoint, err := verifier.Checkpoint(text)
	if err != nil {
		return client.Checkpoint{}, fmt.Errorf("%s: %w", path, err)
	}
	return checkpoint, nil
}

func readProof(cmd *cobra.Command, path string) ([]byte, error) {
	if path == "-" {
		text, err := config.ReadTextFrom(cmd.InOrStdin(), "stdin")
		return []byte(text), err
	}
	text, err := config.ReadText(path)
	return []byte(text), err
}
