package client_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestPipelineKeepsOrderAndPacksBatches(t *testing.T) {
	cl := start(t)
	c, messages := open(t, cl), numbered(50_000, 40)
	wantLog(t, c, messages, send(t, c, messages, nil))
	if batches := cl.Log.Batches(); batches > len(messages)/20 {
		t.Errorf("%d messages went in %d batches", len(messages), batches)
	}
}

func TestEverySizeComesBack(t *testing.T) {
	c := open(t, start(t))
	messages := [][]byte{{}, {0, 0xff, '\n'}, bytes.Repeat([]byte{7}, client.MaxMessageSize), {}, bytes.Repeat([]byte{8}, client.MaxMessageSize)}
	indexes := send(t, c, messages, nil)
	_, err := c.Submit(t.Context(), make([]byte, client.MaxMessageSize+1))
	wantError(t, err, client.ErrTooLarge)
	wantLog(t, c, messages, indexes)
}

func TestConcurrentSubmitsEachGetTheirOwnIndex(t *testing.T) {
	c, messages := open(t, start(t)), numbered(300, 8)
	indexes := make([]uint64, len(messages))
	var all sync.WaitGroup
	for i := range messages {
		all.Go(func() {
			var err error
			indexes[i], err = c.Submit(t.Context(), messages[i])
			if err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	entries := readAll(t, c, client.ReadOptions{})
	for i, index := range indexes {
		if len(entries) != len(messages) || !bytes.Equal(entries[index].Data, messages[i]) {
			t.Fatalf("message %d is not at index %d of %d", i, index, len(entries))
		}
	}
}

func TestFailoverOrdersEachMessageOnce(t *testing.T) {
	cl := start(t)
	cl.Delay.Store(int64(5 * time.Millisecond))
	c, messages := open(t, cl, client.WithWindow(64<<10)), numbered(20_000, 40)
	indexes := send(t, c, messages, func() {
		busiest := slices.MaxFunc(cl.Members, func(a, b *servetest.Member) int { return int(a.Received.Load() - b.Received.Load()) })
		busiest.Stop()
	})
	wantLog(t, c, messages, indexes)
}

func TestSendBlocksWhileTheWindowIsFull(t *testing.T) {
	const window, size = 64 << 10, 1 << 10
	cl := start(t)
	cl.Gate.Lock()
	defer cl.Gate.Unlock()
	p := open(t, cl, client.WithWindow(window), client.WithTimeout(time.Second)).Pipeline(t.Context(), nil)
	sent := 0
	for p.Send(make([]byte, size)) == nil {
		if sent += size; sent > 2*window {
			t.Fatalf("the pipeline took %d bytes with a window of %d", sent, window)
		}
	}
	<-p.Done()
	wantError(t, p.Close(), context.DeadlineExceeded, client.ErrOutcomeUnknown)
}

func TestASlowClusterIsNotFloodedWithResends(t *testing.T) {
	const rounds = 5
	cl := start(t)
	cl.Delay.Store(int64(900 * time.Millisecond))
	c := open(t, cl)
	for range rounds {
		_, err := c.Submit(t.Context(), nil)
		require.NoError(t, err)
	}
	var received int64
	for _, m := range cl.Members {
		received += m.Received.Load()
	}
	// The first message goes to all three. Then the client knows the cluster's pace.
	if received > 2*rounds || cl.Log.Batches() != rounds {
		t.Errorf("%d messages were sent %d times and ordered %d times", rounds, received, cl.Log.Batches())
	}
}

func TestLoneMessagesFollowTheHint(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	for _, m := range cl.Members {
		steerTo(t, cl, c, m)
	}
}

func TestTimeoutNamesTheUnreachableMembers(t *testing.T) {
	cl := start(t)
	warm := open(t, cl, client.WithTimeout(1500*time.Millisecond))
	_, err := warm.Submit(t.Context(), nil)
	require.NoError(t, err)
	cl.Gate.Lock()
	defer cl.Gate.Unlock()
	cl.Members[1].Stop()
	cl.Members[2].Lie(func(r *servetest.Response) { r.Withheld = true })

	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	_, cold := open(t, cl).Submit(ctx, nil)
	_, err = warm.Submit(t.Context(), nil)
	for _, err := range []error{cold, err} {
		wantError(t, err, client.ErrOutcomeUnknown, context.DeadlineExceeded)
		timeout, _ := errors.AsType[*client.TimeoutError](err)
		if !slices.Equal(timeout.Unreachable, []int{2, 3}) || !strings.Contains(err.Error(), "members 2 and 3") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAClientOutlivesAnOutage(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	_, err := c.Submit(t.Context(), nil)
	require.NoError(t, err)
	for _, m := range cl.Members {
		m.Stop()
	}
	p := c.Pipeline(t.Context(), nil)
	require.NoError(t, p.Send(nil))
	for _, m := range cl.Members {
		m.Start()
	}
	require.NoError(t, p.Close())
	if index, err := c.Submit(t.Context(), nil); index != 2 || err != nil {
		t.Errorf("got index %d and %v", index, err)
	}
}

func TestAnIdleSessionIsRenewedBeforeItExpires(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	_, err := c.Submit(t.Context(), nil)
	require.NoError(t, err)
	idle := time.After(client.SafeIdle + 10*time.Millisecond)
	send(t, open(t, cl), make([][]byte, limit.Sessions), nil)
	cl.Log.ForgetSessions()
	<-idle
	if index, err := c.Submit(t.Context(), nil); index != limit.Sessions+1 || err != nil {
		t.Errorf("got index %d and %v", index, err)
	}
}

func TestAPreparedMessageIsOrderedOnce(t *testing.T) {
	cl := start(t)
	prepared, err := open(t, cl).Prepare(t.Context(), client.Message, []byte("once"))
	require.NoError(t, err)
	c := open(t, cl)
	for range 3 {
		index, err := c.SubmitPrepared(t.Context(), prepared)
		require.NoError(t, err)
		wantLog(t, c, [][]byte{[]byte("once")}, []uint64{index})
	}
	if _, err := c.ExecutePrepared(t.Context(), prepared); err == nil {
		t.Error("a message was taken for a command")
	}
	cl.Log.ForgetSessions()
	_, err = c.SubmitPrepared(t.Context(), prepared)
	wantError(t, err, client.ErrSessionExpired, client.ErrOutcomeUnknown)
}

func TestRefusalsFromAQuorumAreBelieved(t *testing.T) {
	for reason, want := range map[wire.Refusal_Reason]error{
		wire.Refusal_NOT_ALLOWED: client.ErrNotAllowed,
		wire.Refusal_OVERLOADED:  client.ErrOverloaded,
	} {
		t.Run(reason.String(), func(t *testing.T) {
			cl := start(t)
			for _, m := range cl.Members {
				m.Lie(onAcknowledgement(refuse(reason)))
			}
			c := open(t, cl, client.WithTimeout(2*time.Second))
			_, err := c.Submit(t.Context(), nil)
			wantError(t, err, want)
			if reason != wire.Refusal_OVERLOADED {
				return
			}
			require.Advice(t, err, "try later")
			for _, m := range cl.Members {
				m.Lie(func(*servetest.Response) {})
			}
			require.Eventually(t, "the same client is served", func() bool { return require.ErrorOf(c.Submit(t.Context(), nil)) == nil })
		})
	}
}

func TestAnUnlistedKeyIsRefused(t *testing.T) {
	cl := start(t)
	c := openAs(t, cl, newKeyFile(t))
	_, err := c.Submit(t.Context(), nil)
	wantError(t, err, client.ErrNotAllowed)
	if errors.Is(err, client.ErrOutcomeUnknown) {
		t.Errorf("nothing was sent, yet: %v", err)
	}
	wantError(t, readError(t, c, client.ReadOptions{}), client.ErrNotAllowed)
	_, err = c.Checkpoint(t.Context())
	wantError(t, err, client.ErrNotAllowed)
}

func TestCloseEndsWhatIsInProgress(t *testing.T) {
	cl := start(t)
	cl.Gate.Lock()
	defer cl.Gate.Unlock()
	c := open(t, cl)
	p := c.Pipeline(t.Context(), nil)
	require.NoError(t, p.Send(nil))
	require.NoError(t, c.Close())
	wantError(t, p.Close(), client.ErrClosed, client.ErrOutcomeUnknown)
	_, err := c.Submit(t.Context(), nil)
	wantError(t, err, client.ErrClosed)
	wantError(t, readError(t, c, client.ReadOptions{Follow: true}), client.ErrClosed)
}

func BenchmarkPipeline(b *testing.B) {
	p := open(b, servetest.Start(b, servetest.Options{})).Pipeline(b.Context(), nil)
	message := make([]byte, 256)
	b.ReportAllocs()
	b.ResetTimer()
	for range b.N {
		if err := p.Send(message); err != nil {
			b.Fatal(err)
		}
	}
	require.NoError(b, p.Close())
}

func BenchmarkSubmit(b *testing.B) {
	c, message := open(b, servetest.Start(b, servetest.Options{})), make([]byte, 256)
	for b.Loop() {
		_, err := c.Submit(b.Context(), message)
		require.NoError(b, err)
	}
}
