package enrol

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/ekcert"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

func wantRefusal(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got %v, want a refusal that says %q", err, cause)
	}
}

// enrolled is a host, as read back from its folder.
type enrolled struct {
	file     File
	key      ed25519.PrivateKey
	settings wormholes.Settings
}

func newHost(t testing.TB, member int, address string) Host {
	return Host{Dir: t.TempDir(), Member: member, Addresses: []string{fmt.Sprint("127.0.0.1:", 7400+member)}, Wormhole: wormholes.Settings{Address: address}}
}

func create(t testing.TB, h Host) (e enrolled) {
	t.Helper()
	_, err := Create(t.Context(), h)
	require.NoError(t, err)
	e.file, err = Load(filepath.Join(h.Dir, MemberFile))
	require.NoError(t, err)
	node, err := nodeconfig.Load(filepath.Join(h.Dir, NodeFile), nil)
	require.NoError(t, err)
	e.settings = node.Wormhole
	e.key, err = cluster.LoadKey(node.KeyFile)
	require.NoError(t, err)
	return e
}

func (e enrolled) answered(t *testing.T, o Organiser) File {
	t.Helper()
	challenged, err := o.Challenge(e.file)
	require.NoError(t, err)
	answered, err := Answer(t.Context(), e.settings, challenged)
	require.NoError(t, err)
	return answered
}

// claiming returns the file as its host would sign it after a change.
func (e enrolled) claiming(t *testing.T, change func(*File)) File {
	t.Helper()
	f := e.file
	change(&f)
	f.Version = f.version()
	require.NoError(t, withTPM(t.Context(), e.settings, func(w *tpm.Wormhole) (err error) {
		f.Standing, err = w.Standing(t.Context(), f.claim())
		return err
	}))
	f.sign(e.key)
	return f
}

// The subtests share their TPMs, which are slow to make.
func TestEnrolment(t *testing.T) {
	maker := swtpmtest.NewMaker(t)
	tpms := []string{maker.Start(t).Address(), maker.Start(t).Address()}
	roots := filepath.Join(t.TempDir(), "makers.pem")
	require.NoError(t, os.WriteFile(roots, maker.Certificates(t), 0o600))
	makers, _, err := ekcert.Load(roots)
	require.NoError(t, err)
	o := Organiser{Key: cluster.NewKey(), Trust: ekcert.Trust{Makers: makers}}

	counted := newHost(t, 2, tpms[1])
	counted.Journal = wormholes.JournalOff
	one, two, soft := create(t, newHost(t, 1, tpms[0])), create(t, counted), create(t, newHost(t, 3, "soft"))
	first, second := one.answered(t, o), two.answered(t, o)

	t.Run("members are admitted with their wormholes unspent", func(t *testing.T) {
		members, err := o.Admit([]File{second, first}, []File{soft.file})
		require.NoError(t, err)
		for i, e := range []enrolled{one, two, soft} {
			m := members[i]
			if m.Number != i+1 || !m.Key.Equal(e.key.Public()) || m.Wormhole.Attested != (i < 2) {
				t.Errorf("got %+v", m)
			}
			w, err := wormholes.Open(t.Context(), e.settings)
			require.NoError(t, err)
			mark, err := w.Mark(t.Context())
			require.NoError(t, errors.Join(err, w.Close()))
			if mark != require.Value(wormholes.NewVerifier(m.Wormhole.Identity)).Origin() {
				t.Errorf("member %d stands at %s, not at its origin", m.Number, mark)
			}
		}
	})
	t.Run("an unknown CA", func(t *testing.T) {
		stranger := create(t, newHost(t, 4, swtpmtest.NewMaker(t).Start(t).Address()))
		_, err := o.Challenge(stranger.file)
		wantRefusal(t, err, "is not trusted")
		_, err = Organiser{Key: o.Key}.Admit([]File{first}, nil)
		wantRefusal(t, err, "is not trusted")
	})
	t.Run("the organiser's clock is behind", func(t *testing.T) {
		// A bubble's clock starts in the year 2000.
		synctest.Test(t, func(t *testing.T) {
			_, err := o.Challenge(one.file)
			wantRefusal(t, err, "check this machine's clock")
		})
		_, err := o.Challenge(one.file)
		require.NoError(t, err)
	})
	t.Run("no certificate", func(t *testing.T) {
		_, err := o.Challenge(one.claiming(t, func(f *File) { f.EndorsementCertificate = nil }))
		wantRefusal(t, err, "no endorsement certificate")
	})
	t.Run("the maker's own certificate", func(t *testing.T) {
		_, err := o.Challenge(one.claiming(t, func(f *File) { f.EndorsementCertificate = makers[1].Raw }))
		wantRefusal(t, err, "not for an RSA endorsement key")
	})
	t.Run("a soft or unanswered member that is not declared", func(t *testing.T) {
		_, err := o.Admit([]File{soft.file}, nil)
		wantRefusal(t, err, "is soft")
		_, err = o.Admit([]File{one.file}, nil)
		wantRefusal(t, err, "no answer")
	})
	t.Run("a key from another TPM", func(t *testing.T) {
		borrow := func(f *File) { f.EndorsementCertificate = two.file.EndorsementCertificate }
		_, err := o.Challenge(one.claiming(t, borrow))
		wantRefusal(t, err, "for another TPM")

		challenged, err := o.Challenge(one.claiming(t, func(f *File) { borrow(f); f.EndorsementKey = two.file.EndorsementKey }))
		require.NoError(t, err)
		// One TPM has the key and the other the certificate. Neither can answer.
		for _, e := range []enrolled{one, two} {
			err := withTPM(t.Context(), e.settings, func(w *tpm.Wormhole) error {
				_, err := w.Answer(t.Context(), challenged.Challenge)
				return err
			})
			if !errors.Is(err, tpm.ErrForeignChallenge) {
				t.Errorf("got %v, want ErrForeignChallenge", err)
			}
		}
		for _, challenged.Answer = range [][]byte{first.Answer, second.Answer} {
			_, err = o.Admit([]File{challenged}, nil)
			wantRefusal(t, err, "answer is wrong")
		}
	})
	t.Run("a host's intermediates are signed and bounded, and never roots", func(t *testing.T) {
		own := swtpmtest.NewRoot(t, "own")
		key := require.Value(ekcert.Parse(one.file.EndorsementCertificate)).PublicKey
		selfMade := one.claiming(t, func(f *File) { f.EndorsementCertificate, f.Intermediates = own.Endorse(t, key), [][]byte{own.DER} })
		_, err := o.Challenge(selfMade)
		wantRefusal(t, err, "is not trusted")
		selfMade.Intermediates = [][]byte{makers[0].Raw}
		_, err = o.Challenge(selfMade)
		wantRefusal(t, err, "was changed")
		for _, c := range []struct {
			intermediates [][]byte
			refusal       string
		}{
			{slices.Repeat([][]byte{own.DER}, ekcert.MaxIntermediates+1), "at most 8"},
			{[][]byte{make([]byte, maxPart+1)}, "at most 8"},
			{[][]byte{own.DER[:100]}, "malformed"},
		} {
			_, err = o.Challenge(one.claiming(t, func(f *File) { f.Intermediates = c.intermediates }))
			wantRefusal(t, err, c.refusal)
		}
	})
	t.Run("a false template", func(t *testing.T) {
		challenge := func(change func(*tpm2.TPMTPublic)) (File, error) {
			template := tpm2.RSAEKTemplate
			change(&template)
			return o.Challenge(one.claiming(t, func(f *File) { f.Template = tpm2.Marshal(template) }))
		}
		for refusal, change := range map[string]func(*tpm2.TPMTPublic){
			"restricted decryption key": func(p *tpm2.TPMTPublic) { p.ObjectAttributes.Restricted = false },
			"outside the TPM":           func(p *tpm2.TPMTPublic) { p.ObjectAttributes.FixedTPM = false },
			"its hash":                  func(p *tpm2.TPMTPublic) { p.NameAlg = tpm2.TPMAlgSHA1 },
			"RSA-2048":                  func(p *tpm2.TPMTPublic) { *p = tpm2.ECCEKTemplate },
			"its cipher": func(p *tpm2.TPMTPublic) {
				p.Parameters = tpm2.NewTPMUPublicParms(tpm2.TPMAlgRSA, &tpm2.TPMSRSAParms{KeyBits: 2048})
			},
		} {
			_, err := challenge(change)
			wantRefusal(t, err, refusal)
		}
		challenged, err := challenge(func(p *tpm2.TPMTPublic) { p.NameAlg = tpm2.TPMAlgSHA512 })
		require.NoError(t, err)
		_, err = Answer(t.Context(), one.settings, challenged)
		wantRefusal(t, err, tpm.ErrForeignChallenge.Error())
	})
	t.Run("a file of a later release", func(t *testing.T) {
		_, err := parse(`{"version": 3, "more": true}`)
		wantRefusal(t, err, "upgrade Pawl")
	})
	t.Run("an unrestricted key", func(t *testing.T) { refusesUnrestrictedKey(t, o, tpms[0]) })
	t.Run("a key outside the owner hierarchy", func(t *testing.T) { refusesEndorsementHierarchy(t, o, tpms[0]) })
	t.Run("two members on one TPM", func(t *testing.T) {
		twin := create(t, newHost(t, 4, tpms[0]))
		padded := twin
		padded.file = twin.claiming(t, func(f *File) { f.EndorsementKey = append([]byte{0}, f.EndorsementKey...) })
		for _, e := range []enrolled{twin, padded} {
			_, err := o.Admit([]File{first, e.answered(t, o)}, nil)
			wantRefusal(t, err, "members 1 and 4 are on one TPM")
		}
		_, err := o.Admit([]File{first}, []File{twin.file})
		wantRefusal(t, err, "on one TPM")
	})
	t.Run("another host's wormhole", func(t *testing.T) {
		stolen := first
		stolen.Key = soft.file.Key
		stolen.sign(soft.key)
		_, err := o.Admit([]File{stolen}, nil)
		wantRefusal(t, err, "made for this member")
	})
	t.Run("an edited file", func(t *testing.T) {
		_, err := parse(strings.Replace(string(first.Bytes()), "7401", "7409", 1))
		wantRefusal(t, err, "was changed")
	})
	t.Run("another organiser's challenge", func(t *testing.T) {
		_, err := Organiser{Key: cluster.NewKey(), Trust: o.Trust}.Admit([]File{first}, nil)
		wantRefusal(t, err, "answer is wrong")
	})
	t.Run("a failed Create leaves nothing", func(t *testing.T) {
		h := newHost(t, 4, tpms[1])
		h.Certificates = makers[:1]
		_, err := Create(t.Context(), h)
		wantRefusal(t, err, "not for this TPM")
		h.Certificates = nil
		t.Setenv(wormholes.OwnerPasswordVariable, "wrong")
		_, err = Create(t.Context(), h)
		wantRefusal(t, err, "right password")
		if left, _ := os.ReadDir(h.Dir); len(left) > 0 {
			t.Errorf("left %v", left)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(create(f, newHost(f, 1, "soft")).file.Bytes())
	f.Add([]byte(`{"version": 1, "key": "", "wormhole": {"kind": "tpm"}}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		file, err := parse(string(b))
		if err != nil {
			return
		}
		if again, err := parse(string(file.Bytes())); err != nil || !bytes.Equal(again.Bytes(), file.Bytes()) {
			t.Fatalf("the file does not survive a round trip: %v", err)
		}
		if _, err := (Organiser{Key: cluster.NewKey()}).Admit([]File{file}, nil); err == nil {
			t.Fatal("admitted with no maker trusted")
		}
	})
}
