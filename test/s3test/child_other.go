//go:build !linux

package s3test

import "syscall"

// dieWithParent does nothing outside Linux: only Close stops the child.
func dieWithParent() *syscall.SysProcAttr { return nil }
