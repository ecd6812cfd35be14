package swtpm

import "syscall"

// childAttributes ties the child's life to its parent's. A group of its own
// keeps Ctrl-C from cutting the TPM's power under a node that is still stopping.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}
