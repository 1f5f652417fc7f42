package monitor

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// terminal lends the terminal on standard input, if there is one, to the command's process
// group. The command can then read it, and gets Ctrl-C once, and not again from the node.
type terminal struct {
	owner int // the node's process group
	lent  bool
	// wanted says that the command is stopped, because it used the terminal from the background.
	wanted bool
}

// available reports whether the node's process group is in the foreground.
func (t *terminal) available() bool {
	group, err := unix.IoctlGetUint32(syscall.Stdin, unix.TIOCGPGRP)
	return err == nil && int(group) == t.owner
}

func setForeground(group int) {
	_ = unix.IoctlSetPointerInt(syscall.Stdin, unix.TIOCSPGRP, group) // the terminal or the group may be gone
}

func (t *terminal) giveBack() {
	if t.lent {
		setForeground(t.owner)
	}
}

// commandStopped undoes Ctrl-Z. The shell would not learn of it, and the node would keep the
// lease for a command that does nothing.
func (t *terminal) commandStopped(group int, by syscall.Signal) {
	if by == syscall.SIGTSTP {
		resume(group)
	}
	t.wanted = by == syscall.SIGTTIN || by == syscall.SIGTTOU
}

// lendIfWanted resumes a command that waits for the terminal, once the shell has brought the
// node to the foreground.
func (t *terminal) lendIfWanted(group int) {
	if t.wanted && t.available() {
		t.wanted, t.lent = false, true
		setForeground(group)
		resume(group)
	}
}

func resume(group int) { _ = syscall.Kill(-group, syscall.SIGCONT) } // the group may be gone
