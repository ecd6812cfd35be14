//go:build !linux

package swtpm

import "syscall"

// childAttributes leaves the child in its parent's group, since there is no
// parent-death signal here and Ctrl-C should end both.
func childAttributes() *syscall.SysProcAttr { return nil }
