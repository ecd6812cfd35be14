//go:build linux

package vm

import (
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const headerSize = 10

// bus stands between qemu and its swtpm. It passes everything on unchanged, counts
// the guest's commands, and can slip the test's own in between them.
//
// qemu connects to swtpm's control socket, and sends over it the descriptor of a
// second socket for the commands. The bus keeps that one, and gives swtpm another.
type bus struct {
	mu     sync.Mutex
	tpm    *os.File
	counts map[tpm2.TPMCC]int
}

// newBus listens at path for one qemu, and lasts as long as that.
func newBus(t *testing.T, path, swtpm string) *bus {
	t.Helper()
	var control net.Conn
	require.Eventually(t, "swtpm to listen", func() bool {
		control, _ = net.Dial("unix", swtpm)
		return control != nil
	})
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	require.NoError(t, err)
	b := &bus{counts: map[tpm2.TPMCC]int{}}
	go func() {
		defer control.Close()
		qemu, err := listener.AcceptUnix()
		_ = listener.Close()
		if err != nil {
			return
		}
		defer qemu.Close()
		go func() { _, _ = io.Copy(qemu, control) }()
		// It ends with a power cut. Any other error takes the guest's TPM, and so fails the stage.
		_ = b.relayControl(qemu, control.(*net.UnixConn))
	}()
	return b
}

func (b *bus) relayControl(qemu, swtpm *net.UnixConn) error {
	message, ancillary := make([]byte, 4096), make([]byte, syscall.CmsgSpace(4))
	for {
		n, attached, _, _, err := qemu.ReadMsgUnix(message, ancillary)
		if err != nil {
			return err
		}
		if attached == 0 {
			_, err = swtpm.Write(message[:n])
		} else {
			err = b.interpose(swtpm, message[:n], ancillary[:attached])
		}
		if err != nil {
			return err
		}
	}
}

// interpose passes on the message that carries qemu's descriptor, with another in its place.
func (b *bus) interpose(swtpm *net.UnixConn, message, ancillary []byte) error {
	attachments, err := syscall.ParseSocketControlMessage(ancillary)
	if err != nil {
		return err
	}
	guest, err := syscall.ParseUnixRights(&attachments[0])
	if err != nil {
		return err
	}
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	b.mu.Lock()
	b.tpm = os.NewFile(uintptr(pair[0]), "swtpm")
	b.mu.Unlock()
	go b.relayCommands(os.NewFile(uintptr(guest[0]), "qemu"))
	_, _, err = swtpm.WriteMsgUnix(message, syscall.UnixRights(pair[1]), nil)
	return errors.Join(err, syscall.Close(pair[1]))
}

func (b *bus) relayCommands(guest *os.File) {
	defer guest.Close()
	for {
		command, err := readMessage(guest)
		if err != nil {
			return
		}
		b.mu.Lock()
		b.counts[tpm2.TPMCC(binary.BigEndian.Uint32(command[6:]))]++
		b.mu.Unlock()
		response, err := b.Send(command)
		if err != nil {
			return
		}
		if _, err := guest.Write(response); err != nil {
			return
		}
	}
}

// Send has the TPM run a command, and makes the bus a transport for go-tpm.
func (b *bus) Send(command []byte) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, err := b.tpm.Write(command); err != nil {
		return nil, err
	}
	return readMessage(b.tpm)
}

// readMessage reads a command or a response. Both give their size alike.
func readMessage(r io.Reader) ([]byte, error) {
	header := make([]byte, headerSize)
	if _, err := io.ReadFull(r, header); err != nil {
		return nil, err
	}
	body := make([]byte, binary.BigEndian.Uint32(header[2:])-headerSize)
	_, err := io.ReadFull(r, body)
	return slices.Concat(header, body), err
}

// commands returns how often the guest has sent each command since the power came on.
func (b *bus) commands() map[tpm2.TPMCC]int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.counts)
}

// age saves and loads a session of its own n times, and returns how many saves the TPM
// allowed before it reported the context gap.
//
// That is what the guest's kernel does for each command of a program with a session,
// and it ages the other saved sessions alike. An emulated guest would take an hour over it.
func (b *bus) age(t *testing.T, n int) (saves int) {
	t.Helper()
	session, err := tpm2.StartAuthSession{
		TPMKey: tpm2.TPMRHNull, Bind: tpm2.TPMRHNull, NonceCaller: tpm2.TPM2BNonce{Buffer: make([]byte, 16)},
		SessionType: tpm2.TPMSEHMAC, Symmetric: tpm2.TPMTSymDef{Algorithm: tpm2.TPMAlgNull}, AuthHash: tpm2.TPMAlgSHA256,
	}.Execute(b)
	require.NoError(t, err)
	handle := binary.BigEndian.AppendUint32(nil, uint32(session.SessionHandle))
	for ; saves < n; saves++ {
		context, err := b.call(tpm2.TPMCCContextSave, handle)
		if errors.Is(err, tpm2.TPMRCContextGap) {
			break
		}
		require.NoError(t, err)
		_, err = b.call(tpm2.TPMCCContextLoad, context)
		require.NoError(t, err)
	}
	_, err = b.call(tpm2.TPMCCFlushContext, handle)
	require.NoError(t, err)
	return saves
}

// call runs a command without go-tpm's marshalling, which is slower than the TPM.
func (b *bus) call(code tpm2.TPMCC, body []byte) ([]byte, error) {
	response, err := b.Send(marshal(code, body))
	if err != nil {
		return nil, err
	}
	if refusal := tpm2.TPMRC(binary.BigEndian.Uint32(response[6:])); refusal != tpm2.TPMRCSuccess {
		return nil, refusal
	}
	return response[headerSize:], nil
}

func marshal(code tpm2.TPMCC, body []byte) []byte {
	command := binary.BigEndian.AppendUint16(nil, uint16(tpm2.TPMSTNoSessions))
	command = binary.BigEndian.AppendUint32(command, uint32(headerSize+len(body)))
	command = binary.BigEndian.AppendUint32(command, uint32(code))
	return append(command, body...)
}
