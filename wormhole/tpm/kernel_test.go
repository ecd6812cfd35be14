package tpm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// kernel imitates Linux's TPM driver in front of a real TPM. It offers /dev/tpm0 and
// /dev/tpmrm0 as files, runs one command at a time, and fails as the driver does.
type kernel struct {
	mu   sync.Mutex
	tpm  machine
	conn Conn
	// gap, if set, narrows the TPM's own context gap. saved holds the number of each
	// saved session by its slot, and next the number of the next save.
	gap   uint64
	saved map[tpm2.TPMHandle]uint64
	next  uint64
	// commands counts what the TPM has been sent.
	commands   int
	directOpen bool
}

func newKernel(t testing.TB, m machine, gap uint64) *kernel {
	k := &kernel{tpm: m, gap: gap}
	k.boot(t)
	t.Cleanup(func() { _ = k.conn.Close() })
	return k
}

func (k *kernel) boot(t testing.TB) {
	conn, err := k.tpm.dial(t.Context())
	require.NoError(t, err)
	k.conn, k.saved = conn, map[tpm2.TPMHandle]uint64{}
}

// device returns one of the two devices. Files stay open across a power cut, which
// is harder on a wormhole than a real one.
func (k *kernel) device(t testing.TB, kind route) machine {
	dial := func(context.Context) (Conn, error) {
		k.mu.Lock()
		defer k.mu.Unlock()
		if kind == directRoute && k.directOpen {
			return nil, unopened("/dev/tpm0", kind, syscall.EBUSY)
		}
		k.directOpen = k.directOpen || kind == directRoute
		return device{&file{kernel: k, managed: kind == managedRoute}, kind}, nil
	}
	return machine{dial, func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		_ = k.conn.Close()
		k.tpm.powerCut()
		k.boot(t)
	}}
}

func managed(t testing.TB, m machine) machine { return newKernel(t, m, 0).device(t, managedRoute) }

func handleAt(b []byte) tpm2.TPMHandle { return tpm2.TPMHandle(binary.BigEndian.Uint32(b)) }
func resultOf(b []byte) tpm2.TPMRC     { return tpm2.TPMRC(binary.BigEndian.Uint32(b[6:])) }

func isSession(h tpm2.TPMHandle) bool {
	return h&^slotMask == firstLoadedSession || h&^slotMask == firstSavedSession
}

// transmit is the chip: the real TPM, with a narrower gap if one is set.
func (k *kernel) transmit(command []byte) []byte {
	k.commands++
	code, body := codeOf(command), command[headerSize:]
	if code == tpm2.TPMCCContextSave && isSession(handleAt(body)) && k.gap != 0 {
		_, isSaved := k.saved[handleAt(body)&slotMask]
		for _, number := range k.saved {
			if !isSaved && k.next-number > k.gap {
				return refusal(tpm2.TPMRCContextGap)
			}
		}
	}
	response, err := k.conn.Exchange(context.Background(), command)
	if err != nil {
		return refusal(tpm2.TPMRCFailure)
	}
	if resultOf(response) != tpm2.TPMRCSuccess {
		return response
	}
	switch out := response[headerSize:]; {
	case code == tpm2.TPMCCContextSave && isSession(handleAt(body)):
		number := binary.BigEndian.Uint64(out)
		k.saved[handleAt(body)&slotMask], k.next = number, number+1
	case code == tpm2.TPMCCContextLoad && isSession(handleAt(out)):
		delete(k.saved, handleAt(out)&slotMask)
	case code == tpm2.TPMCCFlushContext && isSession(handleAt(body)):
		delete(k.saved, handleAt(body)&slotMask)
	case code == tpm2.TPMCCGetCapability && k.gap != 0 && tpm2.TPMPT(handleAt(body[4:])) == tpm2.TPMPTContextGapMax:
		binary.BigEndian.PutUint32(response[len(response)-4:], uint32(k.gap))
	}
	return response
}

func (k *kernel) call(code tpm2.TPMCC, body []byte) (tpm2.TPMRC, []byte) {
	command := binary.BigEndian.AppendUint32([]byte{0x80, 0x01}, uint32(headerSize+len(body)))
	response := k.transmit(append(binary.BigEndian.AppendUint32(command, uint32(code)), body...))
	return resultOf(response), response[headerSize:]
}

func (k *kernel) callOn(code tpm2.TPMCC, h tpm2.TPMHandle) (tpm2.TPMRC, []byte) {
	return k.call(code, binary.BigEndian.AppendUint32(nil, uint32(h)))
}

// flush ignores a refusal, as Linux does.
func (k *kernel) flush(h tpm2.TPMHandle) { _, _ = k.callOn(tpm2.TPMCCFlushContext, h) }

// sessions counts the TPM's sessions, loaded or saved.
func (k *kernel) sessions(t testing.TB) int {
	k.mu.Lock()
	defer k.mu.Unlock()
	n, err := property(t.Context(), &link{conn: k.conn}, tpm2.TPMPTHRActive)
	require.NoError(t, err)
	return int(n)
}

// file is an open device. That of the resource manager has a space of sessions and keys.
type file struct {
	*kernel
	managed, closed bool
	space           []swapped
	response        bytes.Buffer
}

// swapped is a session or a key. Unlike Linux, this gives keys no virtual handles,
// and requires that they come back at the handles that they had.
type swapped struct {
	handle  tpm2.TPMHandle
	context []byte
}

func (f *file) Read(b []byte) (int, error) { return f.response.Read(b) }

func (f *file) Write(command []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.managed {
		f.response.Write(f.transmit(command))
		return len(command), nil
	}
	// A failure flushes the working copy and leaves the space as it was, so it lasts.
	work := slices.Clone(f.space)
	fail := func() (int, error) {
		for _, s := range work {
			f.flush(s.handle)
		}
		return 0, &fs.PathError{Op: "write", Path: "/dev/tpmrm0", Err: syscall.EFAULT}
	}
	for _, s := range work {
		if code, out := f.call(tpm2.TPMCCContextLoad, s.context); code != tpm2.TPMRCSuccess || handleAt(out) != s.handle {
			return fail()
		}
	}
	response := f.transmit(command)
	loads := []tpm2.TPMCC{tpm2.TPMCCStartAuthSession, tpm2.TPMCCContextLoad, tpm2.TPMCCCreatePrimary}
	if resultOf(response) == tpm2.TPMRCSuccess && slices.Contains(loads, codeOf(command)) {
		work = append(work, swapped{handle: handleAt(response[headerSize:])})
	}
	var kept []swapped
	for _, s := range work {
		code, saved := f.callOn(tpm2.TPMCCContextSave, s.handle)
		if errors.Is(code, tpm2.TPMRCReferenceH0) {
			continue // the command has flushed or saved it
		}
		if code != tpm2.TPMRCSuccess {
			return fail()
		}
		if !isSession(s.handle) {
			f.flush(s.handle)
		}
		kept = append(kept, swapped{s.handle, saved})
	}
	f.space = kept
	f.response.Write(response)
	return len(command), nil
}

func (f *file) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	f.closed, f.directOpen = true, f.directOpen && f.managed
	for _, s := range f.space {
		if isSession(s.handle) {
			f.flush(s.handle)
		}
	}
	return nil
}
