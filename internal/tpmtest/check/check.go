// Package check lets one check run both in a Go test and in the program, which does
// not link package testing.
package check

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
)

// T is the part of testing.T that checks use.
type T interface {
	Context() context.Context
	Helper()
	Error(args ...any)
	Errorf(format string, args ...any)
	Fatal(args ...any)
	Fatalf(format string, args ...any)
	Skip(args ...any)
}

// SkippedError says why a check did not run to its end.
type SkippedError string

func (e SkippedError) Error() string { return string(e) }

// Run runs a check outside a test. It returns the first failure, or a SkippedError.
func Run(ctx context.Context, check func(T)) error {
	r := &run{ctx: ctx}
	var done sync.WaitGroup
	done.Go(func() { check(r) })
	done.Wait()
	return r.first
}

type run struct {
	ctx   context.Context
	mu    sync.Mutex
	first error
}

func (r *run) note(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.first == nil {
		r.first = err
	}
}

func (r *run) Context() context.Context { return r.ctx }
func (r *run) Helper()                  {}

// Error keeps a lone error as it is, so that the caller can examine it.
func (r *run) Error(args ...any) {
	if len(args) == 1 {
		if err, ok := args[0].(error); ok {
			r.note(err)
			return
		}
	}
	r.note(errors.New(fmt.Sprint(args...)))
}

func (r *run) Errorf(format string, args ...any) { r.note(fmt.Errorf(format, args...)) }

func (r *run) Fatal(args ...any) {
	r.Error(args...)
	runtime.Goexit()
}

func (r *run) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}

func (r *run) Skip(args ...any) {
	r.note(SkippedError(fmt.Sprint(args...)))
	runtime.Goexit()
}
