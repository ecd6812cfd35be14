package pbftwire

import (
	"bytes"
	"reflect"
	"testing"
)

func samples() []Message {
	text, digest := []byte("text"), Digest{1, 2}
	vote, signatures := Vote{View: 3, Sequence: 4, Digest: digest}, []Signature{{1, text}, {2, text}}
	stable := Stable{Point{5, digest}, signatures}
	change := ViewChange{Replica: 2, View: 6, Stable: stable, Prepared: []Certificate{{vote, signatures}}, Signature: text}
	withBatches := change
	withBatches.Batches = [][]byte{text}
	return []Message{
		Request{5, 7, text, text}, Reply{1, 2, text, true}, PrePrepare{Prepare{vote, text}, text}, Prepare{vote, text},
		Commit{vote}, Checkpoint{stable.Point, text}, stable, withBatches, NewView{6, []ViewChange{change}, text},
		Status{1, 2, 3, true}, Decided{4, text}, Fetch{8, 9}, Manifest{stable, []Digest{digest}}, Chunk{text},
	}
}

func TestRoundTrip(t *testing.T) {
	for _, m := range samples() {
		b := Encode(m)
		if got, err := Decode(b); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%+v came back as %+v, %v", m, got, err)
		}
		for n := range b {
			if _, err := Decode(b[:n]); err == nil {
				t.Errorf("the first %d bytes of a %T decoded", n, m)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range samples() {
		f.Add(Encode(m))
	}
	f.Add(EncodeBatch([]Request{{Client: 5, Timestamp: 1}}))
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := Decode(b); err == nil && !bytes.Equal(Encode(m), b) {
			t.Errorf("%+v has two encodings", m)
		}
		if batch, err := DecodeBatch(b); err == nil && !bytes.Equal(EncodeBatch(batch), b) {
			t.Errorf("%+v has two encodings", batch)
		}
	})
}
