package soft

import (
	"os"
	"syscall"
)

// syncData spares the write of the file's times, which would double the cost of
// a signature.
func syncData(f *os.File) error {
	return os.NewSyscallError("fdatasync", syscall.Fdatasync(int(f.Fd())))
}
