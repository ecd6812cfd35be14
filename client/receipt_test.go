package client_test

import (
	"encoding/base64"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

// offlineReceipt returns the receipt of "05" at index 5, with its cluster stopped.
func offlineReceipt(t *testing.T) (*client.Verifier, string) {
	t.Helper()
	cl := start(t)
	c := open(t, cl)
	send(t, c, numbered(23, 2), nil)
	_, err := c.Receipt(t.Context(), 23)
	wantError(t, err, client.ErrNoEntry)
	receipt, err := c.Receipt(t.Context(), 5)
	require.NoError(t, err)
	for _, m := range cl.Members {
		m.Stop()
	}
	verifier, err := client.NewVerifier(cl.ClusterFile())
	require.NoError(t, err)
	return verifier, string(receipt)
}

func TestAReceiptSurvivesBeingSavedAgain(t *testing.T) {
	verifier, receipt := offlineReceipt(t)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(receipt)
	require.NoError(t, err)
	for name, text := range map[string]string{
		"clean":          receipt,
		"BOM and CRLF":   "\ufeff" + strings.ReplaceAll(receipt, "\n", "\r\n"),
		"UTF-16":         utf16,
		"no last line":   strings.TrimSpace(receipt),
		"space and more": "\n  " + strings.ReplaceAll(receipt, "\n", " \n  ") + "\n\n",
	} {
		entry, checkpoint, err := verifier.Receipt([]byte(text))
		if err != nil || entry.Index != 5 || string(entry.Data) != "05" || checkpoint.Size != 23 {
			t.Errorf("%s: got %v at size %d, and %v", name, entry, checkpoint.Size, err)
		}
	}
	legacy, err := charmap.Windows1252.NewEncoder().String(receipt)
	require.NoError(t, err)
	if _, _, err := verifier.Receipt([]byte(legacy)); err == nil || !strings.Contains(err.Error(), "UTF-8") {
		t.Errorf("a legacy code page gives %v", err)
	}
}

func TestAChangedReceiptIsRefusedWithItsReason(t *testing.T) {
	verifier, receipt := offlineReceipt(t)
	lines := slices.Collect(strings.Lines(receipt))
	last := len(lines) - 1
	with := func(i int, line string) string {
		return strings.Join(slices.Replace(slices.Clone(lines), i, i+1, line), "")
	}
	flipped := func(i int) string {
		cut := strings.LastIndex(lines[i], " ") + 1
		b, err := base64.StdEncoding.DecodeString(lines[i][cut:])
		require.NoError(t, err)
		b[len(b)-1] ^= 1
		return with(i, lines[i][:cut]+base64.StdEncoding.EncodeToString(b)+"\n")
	}
	for name, c := range map[string]struct {
		text string
		want error
	}{
		"message":       {flipped(1), client.ErrBadProof},
		"index":         {with(2, "index 6\n"), client.ErrWrongIndex},
		"huge index":    {with(2, "index 18446744073709551615\n"), client.ErrBadProof},
		"proof":         {flipped(3), client.ErrBadProof},
		"size":          {with(last-4, "24\n"), client.ErrBadSignature},
		"signature":     {flipped(last), client.ErrBadSignature},
		"signer twice":  {with(last, lines[last-1]), client.ErrRepeatedSigner},
		"f signers":     {with(last, ""), client.ErrTooFewSigners},
		"later version": {with(0, "c2sp.org/tlog-proof@v2\n"), client.ErrMalformed},
		"cut short":     {strings.Join(lines[:4], ""), client.ErrMalformed},
		"empty":         {"", client.ErrMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			_, _, err := verifier.Receipt([]byte(c.text))
			wantError(t, err, c.want)
		})
	}
	other, err := client.NewVerifier(setuptest.Init(t, setup.Options{}).ClusterFile())
	require.NoError(t, err)
	_, _, err = other.Receipt([]byte(receipt))
	wantError(t, err, client.ErrOtherCluster)
}

func TestOthersToolsCanCheckAReceipt(t *testing.T) {
	verifier, receipt := offlineReceipt(t)
	var keys []note.Verifier
	for _, key := range verifier.Keys() {
		v, err := note.NewVerifier(key)
		require.NoError(t, err)
		keys = append(keys, v)
	}
	head, signed, _ := strings.Cut(receipt, "\n\n")
	opened, err := note.Open([]byte(signed), note.VerifierList(keys...))
	require.NoError(t, err)
	if len(opened.Sigs) != 2 {
		t.Fatalf("%d signatures verify", len(opened.Sigs))
	}
	lines, checkpoint := strings.Split(head, "\n"), strings.Split(opened.Text, "\n")
	record, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(lines[1], "extra "))
	require.NoError(t, err)
	var proof tlog.RecordProof
	for _, line := range lines[3:] {
		h, err := tlog.ParseHash(line)
		require.NoError(t, err)
		proof = append(proof, h)
	}
	size, err := strconv.ParseInt(checkpoint[1], 10, 64)
	require.NoError(t, err)
	root, err := tlog.ParseHash(checkpoint[2])
	require.NoError(t, err)
	require.NoError(t, tlog.CheckRecord(proof, size, root, 5, tlog.RecordHash(record)))
}

func TestConsistencyProofs(t *testing.T) {
	c, ctx := open(t, start(t)), t.Context()
	send(t, c, numbered(5, 2), nil)
	older, err := c.Checkpoint(ctx)
	require.NoError(t, err)
	for _, more := range []int{0, 30} {
		send(t, c, numbered(more, 2), nil)
		proof, err := c.ConsistencyProof(ctx, older)
		require.NoError(t, err)
		if newer, err := c.Verifier().Consistency(older, proof); newer.Size != uint64(5+more) || err != nil {
			t.Fatalf("got size %d and %v", newer.Size, err)
		}
		forked := older
		forked.Root[0] ^= 1
		_, err = c.Verifier().Consistency(forked, proof)
		wantError(t, err, client.ErrBadProof)
		_, err = c.ConsistencyProof(ctx, forked)
		wantError(t, err, client.ErrBadProof)
	}
}
