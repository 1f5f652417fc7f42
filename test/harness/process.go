package harness

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// ErrNoAnswer says that a process ended or hung before it answered. Whatever it
// was asked to do may or may not have happened.
var ErrNoAnswer = errors.New("the process did not answer")

// crashReport matches what the Go runtime prints when it gives up on a process.
var crashReport = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: |SIG(SEGV|BUS|ABRT): )`)

// reportedLines bounds how much of each process's stderr a failed test shows.
const reportedLines = 400

// Process is a child that, on Linux, cannot outlive the program that started it.
// Pause and PeakRSSBytes need Linux too.
type Process struct {
	t     T
	name  string
	cmd   *exec.Cmd
	stdin io.WriteCloser
	// stderrPath names a file, not a pipe, so that whatever the child wrote
	// before it answered a request can be read as soon as the answer is in.
	stderrPath string

	exited       chan struct{} // closed once cmd.ProcessState is set
	exitExpected atomic.Bool
}

// Exit says how a process ended.
type Exit struct {
	Code   int            // -1 after a signal
	Signal syscall.Signal // 0 after an exit
}

// DiedBy returns the Exit of a process that a signal has killed.
func DiedBy(signal syscall.Signal) Exit { return Exit{Code: -1, Signal: signal} }

func (e Exit) String() string {
	if e.Signal != 0 {
		return "signal " + e.Signal.String()
	}
	return "exit status " + strconv.Itoa(e.Code)
}

func startProcess(t T, name string, cmd *exec.Cmd, logDir string) *Process {
	t.Helper()
	stderr, err := os.CreateTemp(logDir, "stderr-")
	check(t, err, "start "+name)
	defer stderr.Close()
	stdin, err := cmd.StdinPipe()
	check(t, err, "start "+name)
	cmd.Stderr = stderr
	cmd.SysProcAttr = dieWithParent()

	p := &Process{t: t, name: name, cmd: cmd, stdin: stdin, stderrPath: stderr.Name(), exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the thread that forked ends, so that thread is
		// kept for as long as the child lives.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState holds the outcome
		}
	}()
	check(t, <-started, "start "+name)
	t.Cleanup(p.finish)
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends sig and does not wait for its effect.
func (p *Process) Signal(sig syscall.Signal) {
	p.t.Helper()
	check(p.t, p.cmd.Process.Signal(sig), fmt.Sprintf("send %v to %s", sig, p.name))
}

// Kill sends SIGKILL and waits for the process to end.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

// Terminate sends SIGTERM and waits for the process to end.
func (p *Process) Terminate() Exit {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Pause sends SIGSTOP and waits until the process has stopped. Requests sent to
// it block until Resume.
func (p *Process) Pause() {
	p.t.Helper()
	p.Signal(syscall.SIGSTOP)
	Eventually(p.t, func() error {
		if state := p.kernelField("State"); state != "T" {
			return fmt.Errorf("%s is in state %s, not stopped", p.name, state)
		}
		return nil
	})
}

// Resume undoes Pause.
func (p *Process) Resume() {
	p.t.Helper()
	p.Signal(syscall.SIGCONT)
}

// Quit closes the process's input, which is the normal exit of a host or a
// shell. The harness does not close its connections first.
func (p *Process) Quit() Exit {
	p.t.Helper()
	_ = p.stdin.Close() // it is closed already if the process has ended
	return p.Wait()
}

// Wait waits for the process to end.
func (p *Process) Wait() Exit {
	p.t.Helper()
	p.exitExpected.Store(true)
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%v", p.reportHang())
	}
	return p.exit()
}

// Stderr returns all that the process has written to its stderr.
func (p *Process) Stderr() string {
	data, err := os.ReadFile(p.stderrPath)
	if err != nil {
		p.t.Errorf("read the stderr of %s: %v", p.name, err)
	}
	return string(data)
}

// WaitStderr waits until the process has written text to its stderr.
func (p *Process) WaitStderr(text string) {
	p.t.Helper()
	Eventually(p.t, func() error {
		if !strings.Contains(p.Stderr(), text) {
			return fmt.Errorf("%s has not printed %q", p.name, text)
		}
		return nil
	})
}

// PeakRSSBytes returns the most memory that the running process has had resident.
func (p *Process) PeakRSSBytes() int64 {
	p.t.Helper()
	kib, err := strconv.ParseInt(p.kernelField("VmHWM"), 10, 64)
	check(p.t, err, "read the peak memory of "+p.name)
	return kib << 10
}

func (p *Process) kernelField(name string) string {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	check(p.t, err, "inspect "+p.name)
	for line := range strings.Lines(string(status)) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == name+":" {
			return fields[1]
		}
	}
	p.t.Fatalf("the kernel reports no %s for %s", name, p.name)
	return ""
}

func (p *Process) exit() Exit {
	exit := Exit{Code: p.cmd.ProcessState.ExitCode()}
	if status, ok := p.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		exit.Signal = status.Signal()
	}
	return exit
}

// reportHang fails the test for a process that hangs, and has the Go runtime in it
// print its goroutines.
func (p *Process) reportHang() error {
	p.t.Errorf("%s hung for %v", p.name, Patience)
	p.exitExpected.Store(true)
	_ = p.cmd.Process.Signal(syscall.SIGQUIT) // it may have ended since
	select {
	case <-p.exited:
	case <-time.After(5 * time.Second):
	}
	return fmt.Errorf("%s hung: %w", p.name, ErrNoAnswer)
}

func (p *Process) finish() {
	running := p.cmd.Process.Kill() == nil
	<-p.exited
	killedHere := running && p.exit().Signal == syscall.SIGKILL
	if !killedHere && !p.exitExpected.Load() {
		p.t.Errorf("%s ended by itself with %v", p.name, p.exit())
	}
	stderr := p.Stderr()
	if report := crashReport.FindString(stderr); report != "" {
		p.t.Errorf("%s reported %q", p.name, report)
	}
	if p.t.Failed() && stderr != "" {
		p.t.Logf("stderr of %s:\n%s", p.name, abridge(stderr))
	}
}

// abridge keeps the start of a long text, where the first cause is, and its end.
func abridge(text string) string {
	lines := strings.SplitAfter(text, "\n")
	if len(lines) <= reportedLines {
		return text
	}
	const half = reportedLines / 2
	return fmt.Sprintf("%s[%d lines left out]\n%s",
		strings.Join(lines[:half], ""), len(lines)-reportedLines, strings.Join(lines[len(lines)-half:], ""))
}
