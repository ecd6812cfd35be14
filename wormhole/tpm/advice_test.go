package tpm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
)

// Where a message names one of tpm2-tools, these tests send the commands that it would.

func TestFullTableIsLeftAloneAndItsAdviceWorks(t *testing.T) {
	for flag, c := range map[string]struct {
		first tpm2.TPMHandle
		take  func(ctx context.Context, l *link) error
	}{
		"--loaded-session": {firstLoadedSession, func(ctx context.Context, l *link) error {
			_, err := startSession(ctx, l)
			return err
		}},
		"--saved-session": {firstSavedSession, func(ctx context.Context, l *link) error {
			session, err := startSession(ctx, l)
			if err == nil {
				_, err = tpm2.ContextSave{SaveHandle: session}.Execute(l.with(ctx))
			}
			return err
		}},
		"--transient-object": {firstTransient, func(ctx context.Context, l *link) error {
			_, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(tpm2.ECCSRKTemplate)}.Execute(l.with(ctx))
			return err
		}},
	} {
		t.Run(flag, func(t *testing.T) {
			r := newRig(t, onSocket(t), true)
			require.NoError(t, r.w.Close())
			r.direct(t, func(l *link) {
				for err := error(nil); err == nil; {
					err = c.take(t.Context(), l)
				}
			})
			want := r.inventory(t)
			_, err := Open(t.Context(), r.config, r.dir)
			wantError(t, err, wormhole.ErrUnavailable)
			require.Advice(t, err, "tpm2_flushcontext "+flag)
			if got := r.inventory(t); !slices.Equal(got, want) {
				t.Errorf("the TPM holds %#x, want %#x", got, want)
			}

			r.direct(t, func(l *link) {
				for _, handle := range require.Value(handles(t.Context(), l, c.first)) {
					require.NoError(t, l.flush(t.Context(), handle))
				}
			})
			r.open()
			r.sign(digestA)
		})
	}
}

func TestRemovingAWormholeMakesRoomForAnother(t *testing.T) {
	m := onSocket(t)
	first, last := newRig(t, m, true), t.TempDir()
	require.NoError(t, first.w.Close())
	var err error
	for err == nil {
		_, err = Provision(t.Context(), first.config, t.TempDir(), true)
	}
	require.Advice(t, err, "remove a wormhole")
	require.NoError(t, Remove(t.Context(), first.config, first.dir))
	require.Value(Provision(t.Context(), first.config, last, true))
}

// The advice must name no handle that another wormhole won in a race.
func TestFreeingWhatAFailedProvisionLeftSparesOthers(t *testing.T) {
	m := onSocket(t)
	first := newRig(t, m, true)
	require.NoError(t, first.w.Close())
	want := m.inventory(t)

	second, gone := bareRig(t, m), false
	second.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		gone = gone || codeOf(command) == tpm2.TPMCCNVExtend
		if gone {
			return nil, io.ErrUnexpectedEOF
		}
		if codeOf(command) == tpm2.TPMCCGetCapability { // The TPM's lists say that all is free.
			command = bytes.Clone(command)
			command[headerSize+5] = 0xff
		}
		return tpm.Exchange(ctx, command)
	}
	_, err := Provision(t.Context(), second.config, second.dir, true)
	require.Advice(t, err, "free them with tpm2_evictcontrol and tpm2_nvundefine")

	m.direct(t, func(l *link) {
		for _, named := range regexp.MustCompile(`0x[0-9a-f]+`).FindAllString(fmt.Sprint(err), -1) {
			handle := tpm2.TPMHandle(require.Value(strconv.ParseUint(named, 0, 32)))
			// The tools free what is there, whatever its tag.
			_, tag, err := describe(t.Context(), l, handle)
			require.NoError(t, err)
			require.NoError(t, free(t.Context(), l, Config{}, handle, tag))
		}
	})
	if got := m.inventory(t); !slices.Equal(got, want) {
		t.Fatalf("the TPM holds %#x, want %#x", got, want)
	}
	first.open()
	first.sign(digestA)
}

// A lockout spares a wormhole, but not an index that its maker defined without noDA.
func TestClearingARealLockoutLetsEnrolmentGoOn(t *testing.T) {
	m := onSocket(t)
	m.direct(t, func(l *link) {
		guarded := counterTemplate(certificateIndex, nil)
		guarded.Attributes.NoDA = false
		define(t, l, guarded, nil)
		require.Value(l.run(t.Context(), nvIncrement(certificateIndex, nil)))
		require.Eventually(t, "wrong passwords lock the TPM", func() bool {
			return errors.Is(require.ErrorOf(l.run(t.Context(), nvIncrement(certificateIndex, []byte("wrong")))), tpm2.TPMRCLockout)
		})
	})
	read := func() error { return require.ErrorOf(ReadEndorsement(t.Context(), Config{Dial: m.dial})) }
	require.Advice(t, read(), "run tpm2_dictionarylockout --clear-lockout")

	m.direct(t, func(l *link) {
		// go-tpm lacks this command. Its one session is an empty password.
		reset := binary.BigEndian.AppendUint16(nil, uint16(tpm2.TPMSTSessions))
		for _, word := range []uint32{27, uint32(tpm2.TPMCCDictionaryAttackLockReset), uint32(tpm2.TPMRHLockout), 9, uint32(tpm2.TPMRSPW)} {
			reset = binary.BigEndian.AppendUint32(reset, word)
		}
		require.Value(l.send(t.Context(), append(reset, 0, 0, 0, 0, 0)))
	})
	require.NoError(t, read())
}

func TestRestartingSwtpmWithTheAdvisedFlagsWorks(t *testing.T) {
	swtpmtest.Require(t)
	dir := t.TempDir()
	p := require.Value(swtpm.Start(t.Context(), dir))
	defer p.Close()
	r := newRig(t, onSwtpm(t, p), true)
	p.Kill()
	run := func(flags ...string) (stop func()) {
		cmd := exec.CommandContext(t.Context(), "swtpm", append([]string{
			"socket", "--tpm2", "--tpmstate", "backend-uri=file://" + swtpm.StateName,
			"--server", "type=unixio,path=" + strings.TrimPrefix(p.Address(), "unix:"),
		}, flags...)...)
		cmd.Dir = dir
		require.NoError(t, cmd.Start())
		return func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	}
	mark := func() error { return require.ErrorOf(r.w.Mark(t.Context())) }

	for code, flags := range map[tpm2.TPMRC][]string{tpm2.TPMRCFailure: nil, tpm2.TPMRCInitialize: {"--flags", "not-need-init"}} {
		stop := run(flags...)
		require.Eventually(t, "the TPM gives "+code.Error(), func() bool { return errors.Is(mark(), code) })
		advised := require.Advice(t, mark(), `restart the TPM \(swtpm needs (\S+) (\S+)\)`)
		stop()

		stop = run(advised...)
		require.Eventually(t, "the TPM answers", func() bool { return mark() == nil })
		r.sign(digestA)
		stop()
	}
}
