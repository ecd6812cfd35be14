package cli

import (
	"encoding/base64"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
)

type logFlags struct {
	clientFlags
	read   client.ReadOptions
	json   bool
	backup string
}

func newLogCommand() *cobra.Command {
	var f logFlags
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Print the log, verified",
		Long: `Print the log, one entry to a line: its index, its client and its data.

The data is quoted and escaped, so that it cannot act on a terminal or pose as
another entry. Use --json for the exact bytes.`,
		Args: arguments(),
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("node") && f.read.Member < 1 {
				return usagef("--node %d names no member; they are numbered from 1", f.read.Member)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("backup") {
				return printBackup(cmd, f.cluster, f.backup, f.read.From, f.json)
			}
			return f.with(f.run)(cmd, args)
		},
	}
	f.register(cmd)
	cmd.Flags().IntVar(&f.read.Member, "node", 0, "read the own copy of the member of this `number`")
	cmd.Flags().Uint64Var(&f.read.From, "from", 0, "the first `index` to print")
	cmd.Flags().BoolVarP(&f.read.Follow, "follow", "f", false, "go on printing entries as they are ordered")
	cmd.Flags().BoolVar(&f.json, "json", false, "print one JSON object to a line, with the data in base64")
	cmd.Flags().StringVar(&f.backup, "backup", "", "read the backup in this `folder`, with no network")
	cmd.MarkFlagsMutuallyExclusive("backup", "node")
	cmd.MarkFlagsMutuallyExclusive("backup", "follow")
	return cmd
}

func (f *logFlags) run(cmd *cobra.Command, c *client.Client, _ []string) error {
	var b []byte
	for page, err := range c.ReadPages(cmd.Context(), f.read) {
		if err != nil && f.read.Follow && cmd.Context().Err() != nil {
			return nil // a signal is how following ends
		} else if err != nil {
			return err
		}
		b = b[:0]
		for _, e := range page {
			b = appendEntry(b, e, f.json)
		}
		if _, err := cmd.OutOrStdout().Write(b); err != nil {
			return err
		}
	}
	return nil
}

// appendEntry writes JSON by hand, for speed. None of its strings needs escaping.
func appendEntry(b []byte, e client.Entry, json bool) []byte {
	if json {
		b = strconv.AppendUint(append(b, `{"index":`...), e.Index, 10)
		b = append(append(b, `,"client":"`...), e.Client...)
		b = base64.StdEncoding.AppendEncode(append(b, `","data":"`...), e.Data)
		if e.Kind != client.Message {
			b = append(append(b, `","kind":"`...), e.Kind.String()...)
		}
		return append(b, "\"}\n"...)
	}
	b = append(strconv.AppendUint(b, e.Index, 10), '\t')
	b = append(append(b, e.Client...), '\t')
	if e.Kind != client.Message {
		b = append(append(b, e.Kind.String()...), ' ')
	}
	if e.Kind == client.Change {
		return append(strconv.AppendQuote(b, admin.Summary(e.Data)), '\n')
	}
	return append(strconv.AppendQuote(b, string(e.Data)), '\n')
}
