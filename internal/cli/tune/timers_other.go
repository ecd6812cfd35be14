//go:build !linux

package tune

// Timers does nothing, as only Linux has timer slack.
func Timers() {}
