// Package supervise runs the command of `walrust run` on the one node that leads.
//
// The command writes with its own SQLite, and passes no gate. Three things take the gate's place:
//
//   - A node.Reservation, from before the command starts, keeps the log from being applied to
//     the files, and the lease from being released ahead of the command's last commits.
//   - The monitor locks the files when the lease's deadline passes.
//   - The command is stopped when the epoch in which it started ends.
//
// step.go has the decisions, and Supervisor is the loop that acts on them. It has no locks.
package supervise

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/supervise/monitor"
	"github.com/walrust-go/walrust/internal/sys/proctree"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// HandoverTimeout is the longest that a command may take to stop when another node is to
	// lead. It leaves time to flush before the elector gives the handover up.
	HandoverTimeout = local.StopTimeout - 3*time.Second
	// recheck is how often the supervisor looks at what notifies nobody: the file locks and the clock.
	recheck = 100 * time.Millisecond
	// maxPendingSignals is how many signals can wait to be passed on. Further ones are dropped.
	maxPendingSignals = 32
)

// StartError says that the command cannot be run.
type StartError struct{ error }

// Status returns a shell's exit status for the failure.
func (e StartError) Status() int { return monitor.StartFailureStatus(e.error) }

// Supervisor runs one command, as often as its node comes to lead.
type Supervisor struct {
	command monitor.Command
	signals chan os.Signal
	// stopping says that a signal has asked `walrust run` to end.
	stopping   bool
	monitorPID atomic.Int64
	notices    notices
}

// New finds the program, and begins to catch signals. It touches no file and no lease.
func New(args []string, stopTimeout time.Duration) (*Supervisor, error) {
	path, err := exec.LookPath(args[0])
	if err != nil {
		return nil, StartError{fmt.Errorf("cannot run the command: %w", err)}
	}
	if err := proctree.BecomeSubreaper(); err != nil {
		return nil, err
	}
	s := &Supervisor{command: monitor.Command{Path: path, Args: args, StopTimeout: stopTimeout}, signals: make(chan os.Signal, maxPendingSignals)}
	monitor.Notify(s.signals)
	return s, nil
}

// ReapOrphans collects the processes that are left to this one, until ctx ends.
func (s *Supervisor) ReapOrphans(ctx context.Context) {
	proctree.ReapOrphans(ctx, func(pid int) bool { return int64(pid) == s.monitorPID.Load() })
}

// AwaitOpen is the standby's wait for opened, which gets the result of opening the files. It
// reports false if a signal has ended the wait.
func (s *Supervisor) AwaitOpen(opened <-chan error) (bool, error) {
	for !s.stopping {
		select {
		case err := <-opened:
			return err == nil, err
		case sig := <-s.signals:
			s.takeStandbySignal(sig)
		}
	}
	return false, nil
}

// takeStandbySignal acts on a signal that has no command to go to. One that would have the
// command reload is dropped, since it is often sent to every node.
func (s *Supervisor) takeStandbySignal(sig os.Signal) {
	hungUp := sig == syscall.SIGHUP && stdinIsHungUp()
	s.stopping = s.stopping || sig == syscall.SIGTERM || sig == syscall.SIGINT || sig == syscall.SIGQUIT || hungUp
}

// stdinIsHungUp reports whether standard input is a terminal that has been closed.
func stdinIsHungUp() bool {
	_, err := unix.IoctlGetTermios(syscall.Stdin, unix.TCGETS)
	return errors.Is(err, syscall.EIO)
}

// Run returns when the command has ended by itself or on a signal, with its exit status, or
// with 0 after a signal to a standby. The caller then flushes, by Files.Stop.
func (s *Supervisor) Run(files *node.Files) (status int, err error) {
	for {
		reservation, err := s.standBy(files)
		if reservation == nil {
			return 0, err
		}
		status, phase, err := s.runCommand(files, reservation)
		reservation.CommandEnded()
		if phase == running || err != nil {
			return status, err
		}
		s.awaitLastCommits(files, reservation)
	}
}

// standBy waits until the command may start. It returns nil if `walrust run` is to end first.
func (s *Supervisor) standBy(files *node.Files) (*node.Reservation, error) {
	var stuck takeoverWatch
	for {
		changed := files.Changed()
		s.takePendingSignals()
		if s.stopping {
			return nil, nil
		}
		standing := files.Standing()
		if mayStart(standing, local.Now()) {
			reservation, err := files.Reserve(standing.Epoch)
			switch {
			case errors.Is(err, node.ErrReserved):
				s.notices.say("standing by: another `walrust run` is running its command on these files")
			case !errors.Is(err, node.ErrNotLeading):
				return reservation, err
			}
		} else if standing.NotLeadingBecause != "" {
			s.notices.say("standing by: " + standing.NotLeadingBecause)
		}
		giveUp := stuck.giveUp(standing, local.Now())
		if giveUp {
			report.Errorf("this node gives up the lease, because it cannot take over every file")
			files.Abdicate()
		}
		select {
		case sig := <-s.signals:
			s.takeStandbySignal(sig)
		case <-changed:
		case <-time.After(recheck):
		}
	}
}

func (s *Supervisor) takePendingSignals() {
	for len(s.signals) > 0 {
		s.takeStandbySignal(<-s.signals)
	}
}

// runCommand returns once no process of the command is left.
func (s *Supervisor) runCommand(files *node.Files, reservation *node.Reservation) (status int, last phase, err error) {
	s.notices.say(fmt.Sprintf("this node leads in epoch %d, and starts %s", reservation.Epoch, s.command.Args[0]))
	_, writableUntil := step(running, reservation.Epoch, files.Standing())
	process, err := monitor.Start(monitor.Spec{Command: s.command, Files: files.Paths(), WritableUntil: writableUntil, Locks: reservation.Locks})
	if err != nil {
		return 0, running, err
	}
	s.monitorPID.Store(int64(process.PID()))
	defer s.monitorPID.Store(0)
	current := running
	for {
		changed, standing := files.Changed(), files.Standing()
		next, writableUntil := step(current, reservation.Epoch, standing)
		process.SetWritableUntil(writableUntil)
		if next != current {
			s.stopFor(next, process, current == running && !s.stopping)
		}
		if next != deposed {
			s.notices.tellOfLocks(standing, local.Now() >= writableUntil)
		}
		current = next
		select {
		case status := <-process.Done:
			if s.stopping {
				return status, running, nil
			}
			return status, current, nil
		case sig := <-s.signals:
			s.pass(sig.(syscall.Signal), process)
		case <-changed:
		case <-time.After(recheck):
		}
	}
}

// stopFor limits the time of a command that has entered phase p. With signal, nothing has asked it to stop yet.
func (s *Supervisor) stopFor(p phase, process *monitor.Process, signal bool) {
	limit := s.command.StopTimeout
	if p == handingOver {
		limit = min(limit, HandoverTimeout)
		s.notices.say("this node is handing the lease over, and stops the command")
	} else {
		report.Errorf("this node no longer leads, and stops the command; any commits that the log lacks will be rescued")
	}
	if signal {
		process.Signal(syscall.SIGTERM)
	}
	process.KillAfter(limit)
}

func (s *Supervisor) pass(sig syscall.Signal, process *monitor.Process) {
	process.Signal(sig)
	if !s.stopping && (sig == syscall.SIGTERM || sig == syscall.SIGINT) {
		s.stopping = true
		process.KillAfter(s.command.StopTimeout)
	}
}

// awaitLastCommits lets the lease go once the stopped command's commits have shipped, or no longer can.
// A signal ends the wait, and leaves the reservation to Files.Stop.
func (s *Supervisor) awaitLastCommits(files *node.Files, reservation *node.Reservation) {
	for !s.stopping {
		if files.Standing().Epoch != reservation.Epoch {
			reservation.Release()
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		err := reservation.Flush(ctx)
		cancel()
		if err == nil {
			reservation.Release()
			return
		}
		s.takePendingSignals() // the node reports why the flush fails
	}
}
