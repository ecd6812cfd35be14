package client

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/kv"
)

// The vectors in the manual are what clients in other languages are written
// against, so a change of format must fail here.
func TestTheManualsVectorsHold(t *testing.T) {
	seeded := func(b byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{b}, 32)) }
	public := func(b byte) roster.Key { return roster.Key(seeded(b)[ed25519.SeedSize:]) }
	id, messages := [32]byte(bytes.Repeat([]byte{0xcc}, 32)), [][]byte{[]byte("hello"), {}, []byte("world")}
	header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: public(0xaa), Nonce: 7}}
	batch, err := atomicbcast.NewBatch(id, header, messages, func(s []byte) []byte { return ed25519.Sign(seeded(0xaa), s) })
	if err != nil {
		t.Fatal(err)
	}
	members := &roster.Roster{Cluster: id, Version: 1, From: 3, Highest: 3, Writers: roster.NewAccess(true, nil)}
	for n := range 3 {
		members.Members = append(members.Members, roster.Member{Number: n + 1, Key: public(byte(n + 1)), WormholeKind: "soft"})
	}
	leaves := batch.Leaves()
	checkpoint := ledger.Checkpoint{Size: 3, Root: ledger.RootOf(leaves)}
	cosigned, assembleErr := members.Committee(nil).Assemble(checkpoint, map[int][]byte{1: checkpoint.Sign(id, seeded(1)), 2: checkpoint.Sign(id, seeded(2))})
	key, keyErr := members.Committee(nil).VerifierKey(1)
	envelope, sealErr := wire.Seal(&wire.ClientRequest{Call: &wire.ClientRequest_Submit{Submit: &wire.SubmitRequest{}}}, batch.Bytes())
	var sent bytes.Buffer
	_, writeErr := envelope.WriteTo(&sent)
	manual, readErr := os.ReadFile("../docs/client-protocol.md")
	if err := errors.Join(assembleErr, keyErr, sealErr, writeErr, readErr); err != nil {
		t.Fatal(err)
	}
	record := atomicbcast.Entry{Client: public(0xaa), Nonce: 7, Data: messages[0]}.AppendRecord(nil)
	handover := roster.Handover{Roster: members, Signatures: roster.Signatures{
		1: ed25519.Sign(seeded(1), members.Statement()), 2: ed25519.Sign(seeded(2), members.Statement()),
	}}
	for _, vector := range []string{
		fmt.Sprintf("client     %s\n", clientName(public(0xaa))),
		fmt.Sprintf("record 0   %x\n", record),
		fmt.Sprintf("leaf 0     %x\nleaf 1     %x\nleaf 2     %x\n", leaves[0], leaves[1], leaves[2]),
		fmt.Sprintf("statement  %x\n", batch.Statement(id)),
		fmt.Sprintf("batch      %x\n", batch.Bytes()),
		fmt.Sprintf("envelope   %x, then the batch\n", sent.Bytes()[:sent.Len()-len(batch.Bytes())]),
		fmt.Sprintf("member 1   %s\n", key),
		fmt.Sprintf("kv put k v %x\n", kv.Command{Operation: kv.Put, Key: "k", Value: []byte("v")}.Bytes()),
		string(receipt{record: record, proof: leaves[1:], note: cosigned.Note}.text()),
		handoverField + base64.StdEncoding.EncodeToString(handover.Bytes()) + "\n",
	} {
		if !strings.Contains(string(manual), vector) {
			t.Errorf("the manual lacks:\n%s", vector)
		}
	}
}
