package tpm

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

// narrowGap is the smallest context gap known of a chip.
const narrowGap = 255

// neighbour is another program on /dev/tpmrm0, with one session.
type neighbour struct {
	testing.TB
	link    *link
	session tpm2.TPMHandle
}

func newNeighbour(t testing.TB, k *kernel) neighbour {
	t.Helper()
	l, err := Config{Dial: k.device(t, managedRoute).dial}.connect(t.Context())
	require.NoError(t, err)
	t.Cleanup(l.close)
	session, err := startSession(t.Context(), l)
	require.NoError(t, err)
	return neighbour{t, l, session}
}

// work has its session saved so many times.
func (n neighbour) work(saves int) error {
	for range saves {
		if _, err := n.link.run(n.Context(), hash(nil).in(n.session)); err != nil {
			return err
		}
	}
	return nil
}

// rest does what the wormhole's timer does once it has been idle.
func (r *rig) rest() {
	r.w.lastCall = time.Time{}
	r.w.rest()
}

// signUntilStopped requires that the gap ends within a cycle, and is named.
func (r *rig) signUntilStopped(cycle int) {
	r.Helper()
	for range cycle {
		cert, err := r.w.Sign(r.Context(), r.at, digestA)
		if err != nil {
			r.wantGap(err)
			return
		}
		r.accept(digestA, cert)
	}
	r.Fatal("the gap never ended")
}

func (r *rig) wantGap(err error) {
	r.Helper()
	if wantError(r, err, wormhole.ErrUnavailable); wormhole.Final(err) || !strings.Contains(err.Error(), "context gap: stop that program") {
		r.Fatalf("got %v, want a passing error that names the cause and the fix", err)
	}
}

func TestIdleWormholeHoldsNoSession(t *testing.T) {
	bothModes(t, func(t *testing.T, journal bool) {
		for _, kind := range []route{managedRoute, directRoute} {
			k := newKernel(t, onSocket(t), narrowGap)
			r := bareRig(t, k.device(t, kind))
			r.config.linger = time.Millisecond
			for _, call := range []func(){
				func() { r.provision(journal) },
				func() { r.sign(digestA) },
				func() { r.w.Prepare(t.Context()) },
				func() { r.sign(digestB) },
			} {
				call()
				require.Eventually(t, "the idle wormhole to free its session", func() bool { return k.sessions(t) == 0 })
				other := newNeighbour(t, k)
				require.NoError(t, other.work(narrowGap+10))
				other.link.close()
			}
		}
	})
}

func TestIdleWormholeLeavesSwtpmToOthers(t *testing.T) {
	r := newRig(t, onSocket(t), false)
	r.sign(digestA)
	r.rest()
	if held := r.inventory(t); len(held) != len(r.w.parts()) {
		t.Errorf("the TPM holds %#x, want the key and the counter", held)
	}
	r.sign(digestB)
}

func TestBusyWormholesShareANarrowGap(t *testing.T) {
	k := newKernel(t, onSocket(t), narrowGap)
	first, second := newRig(t, k.device(t, managedRoute), false), newRig(t, k.device(t, managedRoute), false)
	other := newNeighbour(t, k)
	const rounds = 100
	k.commands = 0
	for range rounds {
		first.sign(digestA)
		second.sign(digestB)
		require.NoError(t, other.work(1))
	}
	if each := k.commands / (2 * rounds); each > 32 {
		t.Errorf("%d commands for each signature", each)
	}
}

// The neighbour's last save falls at every place between two looks. Each Mark saves the
// session once, so the gap also ends at every place within a signature.
func TestIdleNeighbourBurnsNoID(t *testing.T) {
	for name, fallIdle := range map[string]func(r *rig, k *kernel, n int) neighbour{
		"it starts beside a busy wormhole": func(r *rig, k *kernel, n int) neighbour {
			for range n {
				r.sign(digestA)
			}
			other := newNeighbour(r, k)
			require.NoError(r, other.work(n))
			return other
		},
		"it starts before the wormhole": func(r *rig, k *kernel, n int) neighbour {
			require.NoError(r, r.w.Close())
			other, third := newNeighbour(r, k), newNeighbour(r, k)
			require.NoError(r, third.work(5*n))
			third.link.close()
			r.open()
			r.sign(digestA)
			return other
		},
		"a third program uses most of the gap": func(r *rig, k *kernel, n int) neighbour {
			r.rest()
			other, third := newNeighbour(r, k), newNeighbour(r, k)
			require.NoError(r, third.work(narrowGap-20+n))
			third.link.close()
			return other
		},
		"it works for a while first": func(r *rig, k *kernel, n int) neighbour {
			other := newNeighbour(r, k)
			for range 10 + n {
				r.sign(digestA)
				require.NoError(r, other.work(1+n))
			}
			return other
		},
	} {
		t.Run(name, func(t *testing.T) {
			k := newKernel(t, onSocket(t), narrowGap)
			r := newRig(t, k.device(t, managedRoute), false)
			r.sign(digestA)
			for n := range 10 {
				other := fallIdle(r, k, n)
				for range n {
					_, err := r.w.Mark(t.Context())
					require.NoError(t, err)
				}
				r.signUntilStopped(narrowGap)
				_, err := r.w.Sign(t.Context(), r.at, digestA)
				r.wantGap(err)
				other.link.close()
				r.sign(digestB)
			}
		})
	}
}

// This is swtpm's own gap of 65,535, with the numbers that it skips.
func TestRealGapBurnsNoID(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes 130,000 commands")
	}
	k := newKernel(t, onSocket(t), 0)
	r := newRig(t, k.device(t, managedRoute), false)
	r.rest()
	other, third := newNeighbour(t, k), newNeighbour(t, k)
	saved := third.link.conn.(device).ReadWriteCloser.(*file).space[0].context
	for range 65400 {
		code, _ := k.call(tpm2.TPMCCContextLoad, saved)
		if code != tpm2.TPMRCSuccess {
			t.Fatal(code)
		}
		_, saved = k.callOn(tpm2.TPMCCContextSave, third.session)
	}
	third.link.close()
	r.signUntilStopped(100)
	other.link.close()
	r.sign(digestB)
}

// The session is much older than the wormhole, which cannot know its age and may burn an id.
func TestEachFixForAUsedUpGapWorks(t *testing.T) {
	fixes := map[string]func(r *rig, k *kernel, other neighbour){
		"stop that program": func(_ *rig, _ *kernel, other neighbour) { other.link.close() },
		"tpm2_flushcontext --saved-session": func(r *rig, _ *kernel, _ neighbour) {
			r.direct(r, func(l *link) {
				saved, err := handles(r.Context(), l, firstSavedSession)
				require.NoError(r, err)
				for _, session := range saved {
					require.NoError(r, l.flush(r.Context(), session))
				}
			})
		},
		"use /dev/tpm0": func(r *rig, k *kernel, _ neighbour) {
			require.NoError(r, r.w.Close())
			r.config.Dial = k.device(r, directRoute).dial
			r.open()
		},
	}
	for fix, follow := range fixes {
		for _, journal := range []bool{true, false} {
			t.Run(fmt.Sprint(fix, ", journal ", journal), func(t *testing.T) {
				k := newKernel(t, onSocket(t), narrowGap)
				other, third := newNeighbour(t, k), newNeighbour(t, k)
				require.NoError(t, third.work(2*maxCrossing))
				third.link.close()
				r := newRig(t, k.device(t, managedRoute), journal)
				r.signUntilStopped(narrowGap)
				// A node that starts now must be able to wait too.
				require.NoError(t, r.w.Close())
				r.open()
				_, err := r.w.Mark(t.Context())
				require.NoError(t, err)
				_, err = r.w.Sign(t.Context(), r.at, digestA)
				if r.wantGap(err); !strings.Contains(err.Error(), fix) {
					t.Errorf("%q does not name this fix", err)
				}
				follow(r, k, other)
				r.resume(digestA)
				for range narrowGap / 4 {
					r.sign(digestB)
				}
			})
		}
	}
}

// A kill lets the command under way finish. A neighbour then takes the lowest free handle.
func TestKillWhileLookingLeavesNoSession(t *testing.T) {
	k := newKernel(t, onSocket(t), narrowGap)
	r := newRig(t, k.device(t, managedRoute), false)
	for _, last := range []tpm2.TPMCC{tpm2.TPMCCReadClock, tpm2.TPMCCContextSave, tpm2.TPMCCContextLoad} {
		dead := false
		r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			if dead {
				return nil, errCut
			}
			response, err := tpm.Exchange(ctx, command)
			if dead = codeOf(command) == last; dead {
				return nil, errCut
			}
			return response, err
		}
		_, err := r.w.Sign(t.Context(), r.at, digestA)
		wantError(t, err, errCut)
		r.die()
		r.hook = nil
		other := newNeighbour(t, k)
		r.open()
		require.NoError(t, other.work(1))
		other.link.close()
		if n := k.sessions(t); n != 1 {
			t.Errorf("killed in command %#x: the TPM holds %d sessions, want only the new one", last, n)
		}
	}
}

func TestCheatNamesAUsedUpGap(t *testing.T) {
	k := newKernel(t, onSocket(t), narrowGap)
	newNeighbour(t, k)
	r := bareRig(t, k.device(t, managedRoute))
	var failure error
	_, err := Cheat(t.Context(), r.config, r.dir, false, func(_ string, err error) { failure = cmp.Or(failure, err) })
	wantError(t, err, wormhole.ErrUnavailable)
	r.wantGap(failure)
	require.NoError(t, Remove(t.Context(), r.config, r.dir))
	if held := r.inventory(t); len(held) != 1 {
		t.Errorf("the TPM holds %#x, want only the neighbour's session", held)
	}
}
