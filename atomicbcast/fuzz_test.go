package atomicbcast

import (
	"bytes"
	"testing"
	"time"
)

func FuzzParseBatch(f *testing.F) {
	f.Add(batch(f, header(1, 2), "", "message", string(make([]byte, 2000))).Bytes())
	f.Fuzz(func(t *testing.T, encoded []byte) {
		b, err := ParseBatch(encoded)
		if err != nil {
			return
		}
		var messages [][]byte
		for e := range entries(b.BatchHeader, b.Len(), encoded) {
			if e.Leaf() != b.Leaves()[len(messages)] {
				t.Fatal("an entry does not hash to its leaf")
			}
			messages = append(messages, e.Data)
		}
		// Frames are hashed by their batches' meaning, so it must fix the bytes.
		again, err := NewBatch(testCluster, b.BatchHeader, messages, func([]byte) []byte { return b.Signature() })
		if err != nil || !bytes.Equal(again.Bytes(), encoded) {
			t.Fatalf("a second encoding was accepted: %v", err)
		}
	})
}

func FuzzPayload(f *testing.F) {
	motion := Motion{Topic: Topic{MR, "name"}, Message: vote(0, 1, Cut{1}).Message}
	f.Add(NewPayload([]Vote{proposal(1, 1, Cut{1, 0, 0}), vote(1, 1, Cut{1, 0, 0})}, []Motion{motion}, []*Batch{batch(f, header(1, 0), "a")}).Bytes())
	f.Fuzz(func(t *testing.T, encoded []byte) {
		p := ParsePayload(encoded)
		if p.malformed == nil {
			if again := NewPayload(p.Votes(), p.Motions(), p.Batches()); !bytes.Equal(again.Bytes(), encoded) || again.Sum() != p.Sum() {
				t.Fatal("a second encoding was accepted")
			}
		}
		m := newFixture(t)
		m.write(1, encoded)
		m.write(2, encoded)
		m.step(true)
		if p.malformed != nil && len(m.convicted) != 2 {
			t.Fatal("a malformed payload convicts nobody")
		}
	})
}

func FuzzSnapshot(f *testing.F) {
	m, err := New(testConfig(), nil)
	if err != nil {
		f.Fatal(err)
	}
	m.sessions.place(header(1, 0), 3)
	m.agreements.open(Topic{MR, "name"}).cover(1, vote(0, 1, nil).Message)
	f.Add(m.Snapshot())
	f.Fuzz(func(t *testing.T, snapshot []byte) {
		m, err := New(testConfig(), snapshot)
		if err != nil {
			return
		}
		m.Step(time.Unix(1, 0), true)
		if again, err := New(testConfig(), m.Snapshot()); err != nil || !bytes.Equal(again.Snapshot(), m.Snapshot()) {
			t.Fatalf("the state does not survive another snapshot: %v", err)
		}
	})
}
