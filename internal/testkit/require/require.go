// Package require holds the checks that end a test at once. It imports nothing of
// Pawl, so the tests of any package can use it.
package require

import (
	"testing"
	"time"
)

// Patience bounds every wait. It is generous, since it only has to end a hang.
const Patience = 90 * time.Second

// NoError fails the test if err is not nil.
func NoError(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Value returns a call's result, and panics on its error. Go lets a call with two
// results be an argument only by itself, so there is no room for the test.
func Value[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Eventually polls until the condition holds, and returns how long that took. The
// pause between polls grows from 1 ms to 20 ms.
func Eventually(tb testing.TB, what string, holds func() bool) time.Duration {
	tb.Helper()
	start := time.Now()
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Since(start) > Patience {
			tb.Fatalf("gave up after %s, waiting for: %s", Patience, what)
		}
		time.Sleep(pause)
	}
	return time.Since(start)
}
