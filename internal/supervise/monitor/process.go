package monitor

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/sys/proctree"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Command is a program to run.
type Command struct {
	Path string
	Args []string // with the program's name first
	// StopTimeout is how long the processes that outlive the first one have to end.
	StopTimeout time.Duration
}

// Spec is one run of a command.
type Spec struct {
	Command Command
	// Files are the databases that the command writes.
	Files []string
	// WritableUntil is when the files are locked, as clock.System's Elapsed counts it.
	WritableUntil time.Duration
	// Locks are kept open, with the locks that they carry, until no process of the command is left.
	Locks []*os.File
}

// Process is a running monitor. Its methods serve one goroutine.
type Process struct {
	// Done gets the command's exit status, once none of its processes is left.
	Done <-chan int

	cmd           *exec.Cmd
	pipe          *os.File
	orders        *gob.Encoder
	writableUntil time.Duration
}

const (
	// orderTimeout is how long a monitor may leave the pipe full, or outstay a limit, before it is killed.
	orderTimeout = 5 * time.Second
	// killCheck is how often killed processes are looked for again.
	killCheck = 10 * time.Millisecond
)

// Start runs a command, with this process's environment and standard streams. This process
// must be a subreaper, so that it can end the command if the monitor is killed.
func Start(spec Spec) (*Process, error) {
	theirs, ours, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{"walrust", Subcommand}, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		ExtraFiles: append([]*os.File{theirs}, spec.Locks...), SysProcAttr: &syscall.SysProcAttr{Setpgid: true}}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(fmt.Errorf("start the command's monitor: %w", err), ours.Close())
	}
	done := make(chan int, 1)
	p := &Process{Done: done, cmd: cmd, pipe: ours, orders: gob.NewEncoder(ours), writableUntil: spec.WritableUntil}
	p.send(setup{Command: spec.Command, Files: spec.Files, Locks: len(spec.Locks), Group: syscall.Getpgrp(), WritableUntil: spec.WritableUntil})
	go func() { done <- p.wait() }()
	return p, nil
}

func (p *Process) wait() int {
	defer p.pipe.Close()
	_ = p.cmd.Wait() // ProcessState holds the outcome
	status := p.cmd.ProcessState.Sys().(syscall.WaitStatus)
	if status.Signaled() {
		report.Errorf("the command's monitor has died (%v), so the command is killed", status.Signal())
		// A process that forks during one pass shows in the next.
		for emptyPasses := 0; emptyPasses < 2; time.Sleep(killCheck) {
			emptyPasses++
			if len(proctree.Signal(syscall.SIGKILL)) > 0 {
				emptyPasses = 0
			}
		}
	}
	return exitStatus(status)
}

// PID returns the monitor's process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

func (p *Process) send(message any) {
	_ = p.pipe.SetWriteDeadline(time.Now().Add(orderTimeout)) // it fails once the monitor has ended
	// Any other failure says that the monitor has ended, which Done tells.
	if err := p.orders.Encode(message); errors.Is(err, os.ErrDeadlineExceeded) {
		p.kill()
	}
}

func (p *Process) kill() { _ = p.cmd.Process.Kill() } // it may have ended

// SetWritableUntil moves Spec's WritableUntil. A time in the future unlocks the files.
func (p *Process) SetWritableUntil(until time.Duration) {
	if until != p.writableUntil {
		p.writableUntil = until
		p.send(order{WritableUntil: until})
	}
}

// Signal passes sig to the command's first process, or SIGINT to its process group.
func (p *Process) Signal(sig syscall.Signal) {
	p.send(order{WritableUntil: p.writableUntil, Signal: sig})
}

// KillAfter has every process of the command killed, if any is left after limit.
func (p *Process) KillAfter(limit time.Duration) {
	p.send(order{WritableUntil: p.writableUntil, KillAfter: limit})
	time.AfterFunc(limit+orderTimeout, p.kill)
}

// exitStatus gives the status as a shell does.
func exitStatus(status syscall.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}

// StartFailureStatus returns a shell's exit status for a command that err kept from starting.
func StartFailureStatus(err error) int {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return 127
	}
	return 126
}
