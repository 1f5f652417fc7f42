package monitor

import (
	"encoding/gob"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/proctree"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// clockCheck is the longest that the monitor sleeps. Go's timers stand still while the machine
// is suspended, and the lease does not.
const clockCheck = 100 * time.Millisecond

// Signals are those that `walrust run` passes on. Neither it nor the monitor dies of them.
var Signals = []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT,
	syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGWINCH, syscall.SIGALRM}

// Notify sends Signals to c. It leaves out those that the process was started to ignore, as
// by nohup, so that the command inherits that.
func Notify(c chan<- os.Signal) {
	for _, sig := range Signals {
		if !signal.Ignored(sig) {
			signal.Notify(c, sig)
		}
	}
}

// monitor is the state of the monitor's one loop.
type monitor struct {
	setup
	terminal terminal
	locks    *writeLocks

	pid    int  // of the command's first process
	ended  bool // that process has ended
	status int
	// killAt is when the command's processes are killed, or 0. killed says that this has begun.
	killAt time.Duration
	killed bool
}

func now() time.Duration { return clock.System{}.Elapsed() }

// Main is the monitor's process. It returns the status to exit with.
func Main() int {
	debug.SetTraceback("crash")     // so that the node can tell a panic from the command's exit status
	runtime.LockOSThread()          // Pdeathsig follows the thread that forks
	Notify(make(chan os.Signal, 1)) // the node passes on those that are meant for the command
	children := make(chan os.Signal, 1)
	signal.Notify(children, syscall.SIGCHLD)

	var m monitor
	pipe := gob.NewDecoder(os.NewFile(ordersFD, "orders"))
	if err := pipe.Decode(&m.setup); err != nil {
		report.Errorf("%s is started by `walrust run`, and got no command from it: %v", Subcommand, err)
		return 1
	}
	if err := m.start(); err != nil {
		report.Errorf("start %s: %v", m.Command.Path, err)
		m.terminal.giveBack()
		return StartFailureStatus(err)
	}
	orders := make(chan order)
	go func() {
		defer close(orders)
		for {
			var next order
			if pipe.Decode(&next) != nil {
				return
			}
			orders <- next
		}
	}()
	m.run(orders, children)
	m.terminal.giveBack()
	return m.status
}

func (m *monitor) start() (err error) {
	if err := proctree.BecomeSubreaper(); err != nil {
		return err
	}
	for fd := ordersFD; fd <= ordersFD+m.Locks; fd++ {
		syscall.CloseOnExec(fd)
	}
	m.terminal, m.locks = terminal{owner: m.Group}, startWriteLocks(m.Files)
	// Pdeathsig is the last resort, for when the node and the monitor are killed together.
	attributes := &syscall.SysProcAttr{Setpgid: true, Foreground: m.terminal.available(), Ctty: syscall.Stdin, Pdeathsig: syscall.SIGKILL}
	m.terminal.lent = attributes.Foreground
	m.pid, err = syscall.ForkExec(m.Command.Path, m.Command.Args, &syscall.ProcAttr{Env: os.Environ(), Files: []uintptr{0, 1, 2}, Sys: attributes})
	// The monitor is never in the foreground. The command, having started, does not inherit this.
	signal.Ignore(syscall.SIGTTOU)
	return err
}

// run returns when no process of the command is left.
func (m *monitor) run(orders <-chan order, children <-chan os.Signal) {
	for m.reap() {
		wait := clockCheck
		writableFor := m.WritableUntil - now()
		m.locks.set(writableFor <= 0)
		if writableFor > 0 {
			wait = min(wait, writableFor)
		}
		if m.killAt != 0 && now() >= m.killAt {
			m.kill()
			wait = killCheck
		}
		m.terminal.lendIfWanted(m.pid)
		select {
		case o, open := <-orders:
			if !open {
				report.Errorf("`walrust run` has died, so the command is killed")
				orders, m.killAt, m.killed = nil, now(), true
				continue
			}
			m.obey(o)
		case <-children:
		case <-time.After(wait):
		}
	}
}

func (m *monitor) obey(o order) {
	m.WritableUntil = o.WritableUntil
	if o.Signal != 0 && !m.ended {
		target := m.pid
		if o.Signal == syscall.SIGINT {
			target = -m.pid // a shell leaves SIGINT to its child, which it expects to get one too, as from Ctrl-C
		}
		_ = syscall.Kill(target, o.Signal) // if it may not be signalled, kill reports it
	}
	if o.KillAfter != 0 {
		m.limit(o.KillAfter)
	}
}

func (m *monitor) limit(after time.Duration) {
	if at := now() + after; m.killAt == 0 || at < m.killAt {
		m.killAt = at
	}
}

func (m *monitor) kill() {
	pids := proctree.Signal(syscall.SIGKILL)
	if !m.killed && len(pids) > 0 {
		m.killed = true
		report.Errorf("the command did not stop in time, so its processes %v are killed; --stop-timeout sets that time", pids)
	}
}

// reap collects the children that have ended, and reports whether any is left. Every process
// of the command is a child, or below one.
func (m *monitor) reap() (left bool) {
	firstEnded := false
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG|syscall.WUNTRACED|syscall.WALL, nil)
		switch {
		case errors.Is(err, syscall.ECHILD):
			return false
		case pid == 0:
			if firstEnded { // as when a wrapping shell dies of the signal that was meant for its child
				proctree.Signal(syscall.SIGTERM)
				m.limit(m.Command.StopTimeout)
			}
			return true
		case pid != m.pid || m.ended:
		case status.Stopped():
			m.terminal.commandStopped(m.pid, status.StopSignal())
		default:
			firstEnded, m.ended, m.status = true, true, exitStatus(status)
		}
	}
}
