package tpm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	headerSize = 10
	// maxResponse is the size of the kernel's buffer, and of swtpm's.
	maxResponse = 4096
)

// Conn carries commands to a TPM, one at a time. After an error it is only closed.
// One that wraps another should have a method Unwrap() Conn, since a device behind
// the kernel's resource manager needs other care than one without.
type Conn interface {
	// Exchange sends one command and returns its whole response.
	Exchange(ctx context.Context, command []byte) ([]byte, error)
	Close() error
}

// Dialer connects to a TPM. It is called again whenever a connection is lost.
type Dialer func(ctx context.Context) (Conn, error)

// ParseAddress returns the dialer for a device's absolute path, for unix:PATH or
// for tcp:HOST:PORT. A socket must carry bare TPM commands, as swtpm's does.
func ParseAddress(address string) (Dialer, error) {
	network, rest, _ := strings.Cut(address, ":")
	switch {
	case strings.HasPrefix(address, "/"):
		return func(context.Context) (Conn, error) { return openDevice(address) }, nil
	case network == "unix" && len(rest) >= len(syscall.RawSockaddrUnix{}.Path):
		return nil, fmt.Errorf("the path in %q is too long for a socket; choose a shorter one", address)
	case network == "unix" && rest != "", network == "tcp" && isHostPort(rest):
		return func(ctx context.Context) (Conn, error) {
			conn, err := dialSocket(ctx, network, rest)
			if err != nil {
				return nil, unreachable(address, err, "start swtpm there, or correct the address")
			}
			return newSocket(conn)
		}, nil
	}
	return nil, fmt.Errorf("%q is not a TPM's address; write /dev/tpmrm0, unix:PATH or tcp:HOST:PORT", address)
}

// dialSocket waits while a unix socket's queue is full. swtpm's is so short that
// connections which have just been closed can fill it.
func dialSocket(ctx context.Context, network, address string) (net.Conn, error) {
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if !errors.Is(err, syscall.EAGAIN) {
			return conn, err
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: swtpm serves one connection at a time, and another program holds it", err)
		case <-time.After(pause):
		}
	}
}

func isHostPort(s string) bool {
	host, port, err := net.SplitHostPort(s)
	n, _ := strconv.ParseUint(port, 10, 32)
	return err == nil && host != "" && n > 0 && n < 1<<16
}

func unreachable(address string, err error, fix string) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: %w; give this user access to %q (for a device, the group is usually tss)", wormhole.ErrDenied, err, address)
	}
	return fmt.Errorf("%w: no TPM at %q (%w); %s", wormhole.ErrUnavailable, address, err, fix)
}

// socket blocks its thread, and stays out of Go's poller. swtpm answers within
// microseconds, and the poller's wake-ups would take longer than that.
type socket struct{ *os.File }

func newSocket(conn net.Conn) (Conn, error) {
	defer func() { _ = conn.Close() }() // the duplicate keeps it open
	shared, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, err
	}
	fd := -1
	if failed := shared.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) }); failed != nil || err != nil {
		return nil, errors.Join(failed, err)
	}
	if err := unix.SetNonblock(fd, false); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return socket{os.NewFile(uintptr(fd), "the TPM's socket")}, nil
}

func (s socket) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, s.interrupt)
	var response []byte
	_, err := s.Write(command)
	if err == nil {
		response, err = readResponse(s)
	}
	if !stop() {
		return nil, ctx.Err()
	}
	return response, err
}

// interrupt ends a read or write under way. It can fail only once s is closed.
func (s socket) interrupt() {
	if conn, err := s.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_RDWR) })
	}
}

var buffers = sync.Pool{New: func() any { return new([maxResponse]byte) }}

// readResponse offers the whole buffer to its first read, since some drivers
// drop whatever that read leaves.
func readResponse(r io.Reader) ([]byte, error) {
	buffer := buffers.Get().(*[maxResponse]byte)
	defer buffers.Put(buffer)
	b := buffer[:]
	n, err := io.ReadAtLeast(r, b, headerSize)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(b[2:])
	if size < uint32(n) || size > maxResponse {
		return nil, fmt.Errorf("an answer of %d bytes claims to have %d: this is not a TPM 2.0 command channel", n, size)
	}
	if _, err := io.ReadFull(r, b[n:size]); err != nil {
		return nil, err
	}
	return bytes.Clone(b[:size]), nil
}
