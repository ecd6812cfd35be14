package tpm

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

func TestConformsBehindResourceManager(t *testing.T) {
	conforms(t, func(t testing.TB) machine { return managed(t, onSocket(t)) })
}

func TestConformsOnDirectDevice(t *testing.T) {
	conforms(t, func(t testing.TB) machine { return newKernel(t, onSocket(t), 0).device(t, directRoute) })
}

func TestEnrolsBehindResourceManager(t *testing.T) {
	k := newKernel(t, onSocket(t), 0)
	r := newRig(t, k.device(t, managedRoute), false)
	standing, err := r.w.Standing(t.Context(), digestA)
	require.NoError(t, err)
	require.NoError(t, r.id.CheckStanding(digestA, standing))
	e, err := r.w.Endorsement(t.Context())
	require.NoError(t, err)
	challenge, err := r.id.Challenge(e.Key, digestB[:])
	require.NoError(t, err)
	secret, err := r.w.Answer(t.Context(), challenge)
	if err != nil || wormhole.Digest(secret) != digestB {
		t.Fatalf("got %x, %v", secret, err)
	}
	if cert := r.sign(digestA); cert.ID != binary.BigEndian.Uint64(standing)+1 {
		t.Errorf("enrolment spent an id: the first is %d", cert.ID)
	}
	require.NoError(t, r.w.Close())
	require.NoError(t, Remove(t.Context(), r.config, r.dir))
	if left := r.inventory(t); len(left) > 0 {
		t.Errorf("the TPM still holds %#x", left)
	}
}

func TestCommandsForASignatureOnEachDevice(t *testing.T) {
	// Behind the resource manager, one signature in eight also looks for neighbours.
	for kind, want := range map[route]int{directRoute: 5 * quietSignatures, managedRoute: 15*quietSignatures + 11} {
		k := newKernel(t, onSocket(t), 0)
		r := newRig(t, k.device(t, kind), false)
		r.sign(digestA)
		k.commands = 0
		for range quietSignatures {
			r.sign(digestA)
		}
		if k.commands != want {
			t.Errorf("route %d: %d commands for %d signatures, want %d", kind, k.commands, quietSignatures, want)
		}
	}
}

func TestDirectDeviceAdmitsOneProcess(t *testing.T) {
	k := newKernel(t, onSocket(t), 0)
	r := newRig(t, k.device(t, directRoute), false)
	_, err := Inspect(t.Context(), r.config)
	if wantError(t, err, wormhole.ErrBusy); wormhole.Final(err) || !strings.Contains(err.Error(), "use /dev/tpmrm0") {
		t.Errorf("got %v, want a passing error that names the fix", err)
	}
	_, err = Inspect(t.Context(), Config{Dial: k.device(t, managedRoute).dial})
	require.NoError(t, err)
	r.sign(digestA)
	wantError(t, unopened("/dev/tpm0", directRoute, syscall.EACCES), wormhole.ErrDenied)
}

// Tools that use /dev/tpm0 leave keys and sessions loaded from one process to the next.
func TestDirectDeviceLosesOnlyWhatAKilledWormholeLeft(t *testing.T) {
	for _, next := range []route{directRoute, managedRoute} {
		k := newKernel(t, onSocket(t), 0)
		tpm0 := k.device(t, directRoute)
		tpm0.direct(t, func(l *link) {
			_, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHNull, InPublic: tpm2.New2B(keyTemplate(nil, &tpm2.TPMSECCPoint{}))}.Execute(l.with(t.Context()))
			require.NoError(t, err)
			require.Value(startSession(t.Context(), l))
		})
		other := newNeighbour(t, k)
		others := tpm0.inventory(t)

		r := newRig(t, tpm0, false)
		// More rounds than the TPM has slots.
		for range 5 {
			r.die()
			r.open()
			r.sign(digestA)
		}
		r.die()
		r.config.Dial = k.device(t, next).dial
		r.open()
		r.sign(digestB)
		require.NoError(t, r.w.Close())
		require.NoError(t, Remove(t.Context(), r.config, r.dir))
		if held := tpm0.inventory(t); !slices.Equal(held, others) {
			t.Errorf("route %d: the TPM holds %#x, want the other programs' %#x", next, held, others)
		}
		require.NoError(t, other.work(1))
	}
}

func TestCheatingLeavesABusyMemberAlone(t *testing.T) {
	for _, routes := range [][2]route{{managedRoute, managedRoute}, {directRoute, managedRoute}, {managedRoute, directRoute}} {
		k := newKernel(t, onSocket(t), narrowGap)
		member, cheat := newRig(t, k.device(t, routes[0]), false), bareRig(t, k.device(t, routes[1]))
		commands := 0
		cheat.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
			commands++
			if commands%20 == 0 {
				member.sign(digestA)
			}
			return tpm.Exchange(ctx, command)
		}
		for _, journal := range []bool{false, true} {
			_, err := Cheat(t.Context(), cheat.config, cheat.dir, journal, func(promise string, err error) {
				if err != nil {
					t.Errorf("routes %v: %s: %v", routes, promise, err)
				}
			})
			require.NoError(t, err)
			require.NoError(t, Remove(t.Context(), cheat.config, cheat.dir))
		}
		require.NoError(t, member.w.Close())
		if held := member.inventory(t); len(held) != len(member.w.parts()) {
			t.Errorf("routes %v: the TPM holds %#x, want the member's key and counter", routes, held)
		}
	}
}
