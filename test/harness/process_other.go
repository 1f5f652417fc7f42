//go:build !linux

package harness

import "syscall"

// Without a parent-death signal, hosts and shells still end with their input.
func dieWithParent() *syscall.SysProcAttr { return nil }
