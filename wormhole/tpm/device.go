package tpm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pawl-bft/pawl/wormhole"
)

// A route is what stands between a connection and the TPM.
type route int

const (
	// plainRoute is a socket, or a caller's own Conn. Nothing is known of it.
	plainRoute route = iota
	// managedRoute is /dev/tpmrm0. The kernel loads the connection's sessions and keys
	// before each command, saves them after it, and frees them on close.
	managedRoute
	// directRoute is /dev/tpm0. It admits one process, and swaps and frees nothing.
	directRoute
)

// firstManagedMinor is where Linux starts to number the resource managers' devices.
// The number tells them apart under any name, as in a container.
const firstManagedMinor = 1 << 16

// errSwap stands for the EFAULT with which the kernel hides the TPM's own code.
var errSwap = errors.New("the kernel cannot save or load a session")

func routeOf(conn Conn) route {
	switch conn := conn.(type) {
	case device:
		return conn.kind
	case interface{ Unwrap() Conn }:
		return routeOf(conn.Unwrap())
	}
	return plainRoute
}

// device sets no deadline: the kernel bounds each command, and cannot abandon one.
type device struct {
	io.ReadWriteCloser
	kind route
}

func openDevice(path string) (Conn, error) {
	var info unix.Stat_t
	if err := unix.Stat(path, &info); err != nil {
		return nil, unreachable(path, err, "enable the TPM in the firmware, or correct the address")
	}
	if info.Mode&unix.S_IFMT != unix.S_IFCHR {
		return nil, unreachable(path, errors.New("not a device"), "for a socket, write unix:PATH")
	}
	kind := directRoute
	if unix.Minor(uint64(info.Rdev)) >= firstManagedMinor { //nolint:unconvert // its type depends on the system
		kind = managedRoute
	}
	// os.OpenFile would make it non-blocking, and the driver then answers an
	// early read with end of file.
	fd, err := syscall.Open(path, syscall.O_RDWR|syscall.O_CLOEXEC|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, unopened(path, kind, err)
	}
	return device{os.NewFile(uintptr(fd), path), kind}, nil
}

func unopened(path string, kind route, err error) error {
	switch {
	case errors.Is(err, syscall.EBUSY):
		return fmt.Errorf("%w: %q admits one process at a time; stop the one that has it open, or use /dev/tpmrm0, which programs can share", wormhole.ErrBusy, path)
	case kind == directRoute && errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: %w; give this user access to %q, which usually admits the user tss and not the group (a systemd unit also needs DeviceAllow), or use /dev/tpmrm0",
			wormhole.ErrDenied, err, path)
	}
	return unreachable(path, err, "enable the TPM in the firmware, or correct the address")
}

func (d device) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	_, err := d.Write(command)
	if errors.Is(err, syscall.EFAULT) {
		return nil, fmt.Errorf("%w (%w)", errSwap, err)
	}
	if err != nil {
		return nil, err
	}
	return readResponse(d)
}
