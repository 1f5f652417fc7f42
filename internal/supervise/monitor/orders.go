package monitor

import (
	"syscall"
	"time"
)

// Subcommand is the argument with which the walrust command must call Main.
const Subcommand = "run-monitor"

// ordersFD is the monitor's end of the pipe. It carries a setup and then orders, in gob, which
// unlike JSON keeps arguments that are not UTF-8. The descriptors of Spec's Locks follow it.
const ordersFD = 3

// setup is the first message.
type setup struct {
	Command Command
	Files   []string
	Locks   int // how many descriptors follow ordersFD
	// Group is the node's process group, which lends the terminal.
	Group         int
	WritableUntil time.Duration
}

// order is each later message.
type order struct {
	// WritableUntil is as in Spec. Every order repeats it.
	WritableUntil time.Duration
	// Signal, unless 0, is sent to the command's first process, or for SIGINT to its process group.
	Signal syscall.Signal
	// KillAfter, unless 0, is how long the command has left. It never adds to an earlier limit.
	KillAfter time.Duration
}
