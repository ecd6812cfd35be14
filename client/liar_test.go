package client_test

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

type lie = func(*servetest.Response)

func refuse(reason wire.Refusal_Reason) lie {
	return func(r *servetest.Response) {
		r.Answer, r.Body = &wire.ClientResponse_Refusal{Refusal: &wire.Refusal{Reason: reason, FirstIndex: 1 << 40}}, nil
	}
}

func onAcknowledgement(f lie) lie {
	return func(r *servetest.Response) {
		if r.GetSubmit() != nil {
			f(r)
		}
	}
}

// dropSigner leaves a note with f signatures.
func dropSigner(note []byte) []byte {
	return note[:bytes.LastIndex(note, []byte("— "))]
}

var falseAcknowledgements = map[string]lie{
	"false index": func(r *servetest.Response) { r.GetSubmit().Placements[0].Index++ },
	"false proof": func(r *servetest.Response) {
		p := r.GetSubmit().Placements[0]
		p.Proof = append(p.Proof, make([]byte, 32)...)
	},
	"f signers":       func(r *servetest.Response) { r.GetSubmit().Checkpoint = dropSigner(r.GetSubmit().Checkpoint) },
	"no checkpoint":   func(r *servetest.Response) { r.GetSubmit().Checkpoint = nil },
	"no placements":   func(r *servetest.Response) { r.GetSubmit().Placements = nil },
	"false handover":  func(r *servetest.Response) { r.RosterVersion = 9 },
	"another answer":  func(r *servetest.Response) { r.Answer = &wire.ClientResponse_Head{Head: &wire.HeadResponse{}} },
	"silence":         func(r *servetest.Response) { r.Withheld = true },
	"not allowed":     refuse(wire.Refusal_NOT_ALLOWED),
	"session expired": refuse(wire.Refusal_SESSION_EXPIRED),
}

func TestALiarIsLeftForAnotherMember(t *testing.T) {
	faults := map[string]func(*servetest.Member){
		"censors and heartbeats": func(m *servetest.Member) { m.Censor.Store(true) },
	}
	for name, f := range falseAcknowledgements {
		faults[name] = func(m *servetest.Member) { m.Lie(onAcknowledgement(f)) }
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			cl := start(t)
			c := open(t, cl)
			liar := cl.Members[0]
			fault(liar)
			messages, indexes := steerTo(t, cl, c, liar)
			// The others go on naming the liar as coordinator.
			for _, message := range numbered(20, 4) {
				index, err := c.Submit(t.Context(), message)
				require.NoError(t, err)
				messages, indexes = append(messages, message), append(indexes, index)
			}
			if got := liar.Received.Load(); got > 5 {
				t.Errorf("the liar was given %d batches", got)
			}
			wantLog(t, c, messages, indexes)
		})
	}
}

// With every member lying, there is no correct answer that could hide a missing check.
func TestNoFalseAcknowledgementIsAccepted(t *testing.T) {
	for _, name := range []string{"false index", "false proof", "f signers", "no checkpoint"} {
		t.Run(name, func(t *testing.T) {
			cl := start(t)
			var told atomic.Int64
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			for _, m := range cl.Members {
				m.Lie(onAcknowledgement(func(r *servetest.Response) {
					falseAcknowledgements[name](r)
					if told.Add(1) > 3 {
						cancel()
					}
				}))
			}
			_, err := open(t, cl).Submit(ctx, nil)
			wantError(t, err, context.Canceled, client.ErrOutcomeUnknown)
		})
	}
}

func TestReadsSurviveLiars(t *testing.T) {
	for name, f := range map[string]lie{
		"false entry": func(r *servetest.Response) { r.Body[len(r.Body)-1] ^= 1 },
		"false index": func(r *servetest.Response) { r.GetRead().First++ },
		"f signers":   func(r *servetest.Response) { r.GetRead().Checkpoint = dropSigner(r.GetRead().Checkpoint) },
		"cut short":   func(r *servetest.Response) { r.Body = r.Body[:len(r.Body)-1] },
		"no entries":  func(r *servetest.Response) { r.Body = nil },
		"unavailable": refuse(wire.Refusal_UNAVAILABLE),
	} {
		t.Run(name, func(t *testing.T) {
			cl := start(t)
			c, messages := open(t, cl), numbered(3000, 400)
			indexes := send(t, c, messages, nil)
			// Whichever two members are asked first lie.
			var told atomic.Int64
			for _, m := range cl.Members {
				m.Lie(func(r *servetest.Response) {
					if r.GetRead() != nil && told.Add(1) <= 2 {
						f(r)
					}
				})
			}
			wantLog(t, c, messages, indexes)
		})
	}
}

func TestOneMemberCannotClaimThatEntriesArePruned(t *testing.T) {
	cl := start(t)
	messages := numbered(10, 4)
	c := open(t, cl)
	indexes := send(t, c, messages, nil)
	// The first round finds one liar and nobody else available.
	var asked atomic.Int64
	for _, m := range cl.Members {
		m.Lie(func(r *servetest.Response) {
			switch {
			case r.GetRead() == nil:
			case asked.Add(1) <= 3 && m.Seat.Number != 1:
				refuse(wire.Refusal_UNAVAILABLE)(r)
			case m.Seat.Number == 1:
				refuse(wire.Refusal_PRUNED)(r)
			}
		})
	}
	wantLog(t, c, messages, indexes)
}

func TestAReadHearsTheMemberThatIsAhead(t *testing.T) {
	cl := start(t)
	messages := numbered(10, 4)
	indexes := send(t, open(t, cl), messages, nil)
	// A liar and a member that lags both show an empty log, and answer first.
	answered := make(chan struct{}, 2)
	for _, m := range cl.Members[:2] {
		m.Lie(func(r *servetest.Response) {
			if r.GetHead() != nil {
				r.GetHead().Checkpoint = nil
				answered <- struct{}{}
			}
		})
	}
	cl.Members[2].Lie(func(r *servetest.Response) {
		if r.GetHead() != nil {
			<-answered
			<-answered
		}
	})
	wantLog(t, open(t, cl), messages, indexes)
}

func TestAResultNeedsAQuorum(t *testing.T) {
	cl := start(t)
	store := open(t, cl).KV()
	require.NoError(t, store.Put(t.Context(), "k", []byte("true")))
	cl.Members[0].Lie(func(r *servetest.Response) {
		if r.GetResult() != nil {
			r.Body = bytes.Replace(r.Body, []byte("true"), []byte("false"), 1)
		}
	})
	for range 20 {
		if value, err := store.Get(t.Context(), "k"); string(value) != "true" || err != nil {
			t.Fatalf("got %q and %v", value, err)
		}
	}
	cl.Members[1].Stop()
	_, err := open(t, cl, client.WithTimeout(time.Second)).KV().Get(t.Context(), "k")
	wantError(t, err, context.DeadlineExceeded)
}

func TestAFalseConsistencyProofIsNoticed(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	send(t, c, numbered(3, 1), nil)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var told atomic.Int64
	for _, m := range cl.Members {
		m.Lie(func(r *servetest.Response) {
			if proof := r.GetRead().GetConsistency(); len(proof) > 0 {
				if proof[0] ^= 1; told.Add(1) > 3 {
					cancel()
				}
			}
		})
	}
	for entry, err := range c.Read(ctx, client.ReadOptions{Follow: true}) {
		switch {
		case err != nil:
			wantError(t, err, context.Canceled)
		case entry.Index == 2:
			send(t, c, numbered(3, 1), nil)
		case entry.Index > 2:
			t.Fatal("read on under a checkpoint that does not extend the last")
		}
	}
}
