package tpm

import (
	"context"
	"testing"
)

func TestPreparingHalvesASignatureAndBurnsNothing(t *testing.T) {
	for journal, want := range map[bool]int{true: 3, false: 5} {
		r := newRig(t, onSocket(t), journal)
		r.sign(digestA)
		r.w.Prepare(t.Context())
		r.w.Prepare(t.Context())
		commands, before := 0, r.lastID
		r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			commands++
			return tpm.Exchange(ctx, command)
		}
		if id := r.sign(digestB).ID; commands != want || id != before+1 {
			t.Errorf("journal %v: %d commands gave id %d after %d", journal, commands, id, before)
		}
	}
}

func TestPreparedSignatureSurvivesABrokenConnection(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	r.w.Prepare(t.Context())
	r.hook = func(context.Context, Conn, []byte) ([]byte, error) {
		r.hook = nil
		return nil, errCut
	}
	r.sign(digestA)
	r.sign(digestB)
}
