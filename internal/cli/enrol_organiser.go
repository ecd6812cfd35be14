package cli

import (
	"cmp"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/ekcert"
	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

// trustFlags are the flags of every command that checks an endorsement certificate.
type trustFlags struct {
	makers        []string
	acceptExpired bool
}

func (f *trustFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&f.makers, "ca", nil, "`file` with root and intermediate certificates of trusted TPM makers (repeatable)")
	cmd.Flags().BoolVar(&f.acceptExpired, "accept-expired", false, "accept an endorsement certificate although it, or an issuer's, has expired")
}

// organiser loads the makers' certificates and the organiser's key.
func (f *trustFlags) organiser(cmd *cobra.Command, keyFile string) (o enrol.Organiser, err error) {
	o.Trust.AcceptExpired = f.acceptExpired
	for _, path := range f.makers {
		certificates, err := loadCertificates(cmd, path)
		if err != nil {
			return o, err
		}
		o.Trust.Makers = append(o.Trust.Makers, certificates...)
	}
	o.Key, err = cluster.LoadKey(keyFile)
	return o, err
}

// loadCertificates tells the user what it skips.
func loadCertificates(cmd *cobra.Command, path string) ([]*x509.Certificate, error) {
	certificates, skipped, err := ekcert.Load(path)
	for _, line := range skipped {
		cmd.PrintErrln("Skipped", line)
	}
	return certificates, err
}

// organiserFlags are the flags of the organiser's steps of enrolment.
type organiserFlags struct {
	key   string
	trust trustFlags
}

func (f *organiserFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.key, "key", "", "the organiser's key `file`, from \"pawl key new\"")
	f.trust.register(cmd)
}

func (f *organiserFlags) load(cmd *cobra.Command) (enrol.Organiser, error) {
	if f.key == "" {
		return enrol.Organiser{}, usagef(`no key is named; make one with "pawl key new admin.key", and give --key admin.key`)
	}
	return f.trust.organiser(cmd, f.key)
}

func newEnrolChallengeCommand() *cobra.Command {
	var f organiserFlags
	cmd := &cobra.Command{
		Use:     "challenge --key FILE --ca FILE MEMBER",
		Short:   "As organiser: check a member file, and print a challenge for its TPM",
		Example: "  pawl enrol challenge --key admin.key --ca makers.pem member1.json > challenge1.json",
		Args:    arguments("MEMBER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(f.trust.makers) == 0 {
				return usagef("no maker is trusted; give --ca FILE")
			}
			organiser, err := f.load(cmd)
			if err != nil {
				return err
			}
			file, err := enrol.Load(args[0])
			if err != nil {
				return err
			}
			file, err = organiser.Challenge(file)
			if err != nil {
				return err
			}
			_, err = cmd.OutOrStdout().Write(file.Bytes())
			return err
		},
	}
	f.register(cmd)
	return cmd
}

type assembleFlags struct {
	organiser                organiserFlags
	out, snapshotInterval    string
	unattested               []string
	writers, readers, admins []string
	threshold                int
	features                 []string
	restore                  restoreFlag
}

func newEnrolAssembleCommand() *cobra.Command {
	var f assembleFlags
	cmd := &cobra.Command{
		Use:   "assemble --key FILE --ca FILE --writers IDS ANSWER...",
		Short: "As organiser: check the answers, and write the cluster file",
		Long: `Check each host's answer, and write the cluster file.

A member that is soft, or whose TPM no trusted maker vouches for, gets in only if
its member file is named with --unattested. Its host must then be trusted: one
wormhole that signs twice can split the log.`,
		Example: "  pawl enrol assemble --key admin.key --ca makers.pem --writers $(pawl key new client.key) answer1.json answer2.json answer3.json",
		RunE: func(cmd *cobra.Command, args []string) error {
			description, err := f.parse(len(args))
			if err != nil {
				return usageError{err}
			}
			old, err := f.restore.open(cmd, f.features)
			if err != nil {
				return err
			}
			defer old.close()
			description.Restored = old.from()
			c, err := f.assemble(cmd, description, args)
			if err != nil {
				return err
			}
			if err := config.CreateFile(f.out, c.Encode(), 0o644); errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s already exists; name a new file with --out, because each run makes another cluster", f.out)
			} else if err != nil {
				return err
			}
			old.describe(cmd)
			cmd.PrintErrf("Made cluster %x of %s, which tolerates %d faulty.\n", c.ID[:8], count(len(c.Members), "member"), c.F())
			for _, m := range c.Members {
				attested := map[bool]string{true: "attested", false: "NOT attested"}[m.Wormhole.Attested]
				journal := map[bool]string{true: "with", false: "without"}[wormholes.HasJournal(m.Wormhole.Identity)]
				cmd.PrintErrf("  %d  %s  %s, %s, %s a journal\n", m.Number, m.PeerID, m.Wormhole.Identity.Kind, attested, journal)
			}
			cmd.PrintErrf("Copy %s to each host, as %s beside its %s.\n", shellWord(f.out), enrol.ClusterFile, enrol.NodeFile)
			if old != nil {
				cmd.PrintErrf("Copy the backup, as it is now, to at least one host, and run there: pawl restore --config %s BACKUP\n", enrol.NodeFile)
			}
			return nil
		},
	}
	f.organiser.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.out, "out", enrol.ClusterFile, "the cluster `file` to write")
	flags.StringArrayVar(&f.unattested, "unattested", nil, "member `file` to admit on its host's word (repeatable)")
	flags.StringSliceVar(&f.writers, "writers", nil, "`ids` of the keys that may write, or all")
	flags.StringSliceVar(&f.readers, "readers", nil, "`ids` of the keys that may read, or all (default the writers)")
	flags.StringSliceVar(&f.admins, "admins", nil, "`ids` of the keys that may change the membership (default the organiser's)")
	flags.IntVar(&f.threshold, "threshold", 0, "`number` of admins who must sign a change (default a majority)")
	flags.StringVar(&f.snapshotInterval, "snapshot-interval", config.FormatSize(cluster.DefaultSnapshotInterval), "`size` ordered between two snapshots")
	registerFounding(cmd, &f.features)
	f.restore.register(cmd)
	return cmd
}

func (f *assembleFlags) parse(answers int) (c cluster.Cluster, err error) {
	switch {
	case answers+len(f.unattested) == 0:
		return c, errors.New("no member is named; give each host's answer")
	case len(f.writers) == 0:
		return c, errors.New(`nobody could write; give --writers with ids from "pawl key new", or all`)
	case len(f.readers) == 0:
		f.readers = f.writers
	}
	c.Writers, err = parseAccess(f.writers)
	if err != nil {
		return c, fmt.Errorf("--writers: %w", err)
	}
	c.Readers, err = parseAccess(f.readers)
	if err != nil {
		return c, fmt.Errorf("--readers: %w", err)
	}
	for _, id := range f.admins {
		key, err := cluster.ParsePublicKey(id)
		if err != nil {
			return c, fmt.Errorf("--admins: %w", err)
		}
		c.Admins.Keys = append(c.Admins.Keys, key)
	}
	c.SnapshotInterval, err = config.ParseSize(f.snapshotInterval, cluster.MinSnapshotInterval, cluster.MaxSnapshotInterval)
	if err != nil {
		return c, fmt.Errorf("--snapshot-interval: %w", err)
	}
	founding, err := feature.ForNewCluster(f.features)
	if err != nil {
		return c, fmt.Errorf("--features: %w", err)
	}
	c.Seed = feature.NewSeed(founding)
	return c, nil
}

func (f *assembleFlags) assemble(cmd *cobra.Command, c cluster.Cluster, answers []string) (*cluster.Cluster, error) {
	organiser, err := f.organiser.load(cmd)
	if err != nil {
		return nil, err
	}
	answered, err := loadMemberFiles(answers)
	if err != nil {
		return nil, err
	}
	unattested, err := loadMemberFiles(f.unattested)
	if err != nil {
		return nil, err
	}
	c.Members, err = organiser.Admit(answered, unattested)
	if err != nil {
		return nil, err
	}
	if len(c.Admins.Keys) == 0 {
		c.Admins.Keys = []ed25519.PublicKey{cluster.PublicKey(organiser.Key)}
	}
	c.Admins.Threshold = cmp.Or(f.threshold, len(c.Admins.Keys)/2+1)
	return cluster.New(c)
}

func loadMemberFiles(paths []string) ([]enrol.File, error) {
	files := make([]enrol.File, len(paths))
	for i, path := range paths {
		var err error
		files[i], err = enrol.Load(path)
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}
