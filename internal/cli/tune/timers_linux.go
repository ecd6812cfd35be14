package tune

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// timerSlack is well below the shortest wait that matters, a sixteenth of the timeout.
const timerSlack = 2 * time.Millisecond

// Timers lets the kernel wake the process's threads a little late. The runtime's
// monitor thread sleeps for 20 µs at a time while anything runs, and in a virtual
// machine those wake-ups cost a tenth of a lone message's latency.
//
// Child processes inherit it. It does nothing in a program built with cgo.
func Timers() {
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack.Nanoseconds()), 0)
}
