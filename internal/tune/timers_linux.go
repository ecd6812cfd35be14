package tune

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// timerSlack is the resolution that Go's poller gives timers anyway.
const timerSlack = time.Millisecond

// Timers lets the kernel wake the process's threads a little late. The runtime's
// monitor thread sleeps for 20 µs at a time while anything runs, and in a virtual
// machine those wake-ups cost a tenth of a lone message's latency.
//
// Child processes inherit it. It does nothing in a program built with cgo.
func Timers() {
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack.Nanoseconds()), 0)
}
