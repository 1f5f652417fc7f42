package durable

import (
	"strconv"

	"golang.org/x/sys/unix"
)

// hasACL reports whether f has an access control list. The group's bits of its mode are then the
// limit for every user and group that the list names, so to lower them would lock those out.
func hasACL(f inode) bool {
	size, err := unix.Getxattr(procPath(f), "system.posix_acl_access", nil)
	return err == nil && size > 0
}

// overridesModes reports whether this process can still write a file that it has given away.
// Root in a container may have the right to change owners, and lack this one.
func overridesModes() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<unix.CAP_DAC_OVERRIDE) != 0
}

// procPath names f for the calls that refuse a descriptor opened with O_PATH.
func procPath(f inode) string { return "/proc/self/fd/" + strconv.Itoa(int(f.Fd())) }
