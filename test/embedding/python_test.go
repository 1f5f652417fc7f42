package embedding

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// interpreter is named in full because other builds often cannot load extensions.
const interpreter = "/usr/bin/python3"

var crashReport = regexp.MustCompile(`(?m)^(panic: |fatal error: |Fatal Python error|SIG(SEGV|BUS|ABRT): |walrust: .*internal error)`)

// python is one process that runs testdata/remote.py. Methods whose names start
// with try may be called from any goroutine.
type python struct {
	*processTree
	parent  *python // nil for the process that the test started
	process *os.Process

	mu      sync.Mutex // guards socket and replies, for the length of a request
	socket  net.Conn
	replies *json.Decoder
}

// processTree is what a Python process shares with its forks.
type processTree struct {
	t          *testing.T
	node       *harness.Node
	listener   *net.TCPListener
	stderrPath string
	root       *exec.Cmd
	rootExited chan struct{}
}

// startPython starts a process in the node's directory and loads the library.
func startPython(t *testing.T, node *harness.Node) *python {
	t.Helper()
	p := startPlainPython(t, node)
	p.do("load()")
	return p
}

// startPlainPython starts a process that has yet to load the library.
func startPlainPython(t *testing.T, node *harness.Node) *python {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.OK(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	script, err := filepath.Abs("testdata/remote.py")
	require.OK(t, err)
	stderr, err := os.Create(filepath.Join(t.TempDir(), "stderr"))
	require.OK(t, err)
	defer stderr.Close()

	cmd := exec.Command(interpreter, "-I", "-S", script, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port), harness.Library(t))
	cmd.Dir, cmd.Stderr = node.Dir, stderr
	// Nothing is inherited, so no setting can lead away from the node's proxy.
	cmd.Env = slices.Concat([]string{"LC_ALL=C.UTF-8"}, node.Proxy.Env(), node.Env)
	require.OK(t, cmd.Start())
	f := &processTree{t: t, node: node, listener: listener, stderrPath: stderr.Name(), root: cmd, rootExited: make(chan struct{})}
	go func() {
		defer close(f.rootExited)
		_ = cmd.Wait() // ProcessState holds the outcome
	}()
	t.Cleanup(f.finish)
	return f.accept(nil)
}

func (f *processTree) accept(parent *python) *python {
	f.t.Helper()
	require.OK(f.t, f.listener.SetDeadline(time.Now().Add(harness.Patience)))
	socket, err := f.listener.Accept()
	require.OK(f.t, err)
	p := &python{processTree: f, parent: parent, socket: socket, replies: json.NewDecoder(socket)}
	var pid int
	require.OK(f.t, p.receive(&pid))
	// On Linux this takes a pidfd, which cannot come to mean another process.
	p.process, err = os.FindProcess(pid)
	require.OK(f.t, err)
	f.t.Cleanup(func() {
		_ = p.process.Kill() // it may have ended
		_ = socket.Close()
		// The node's directory cannot be removed while threads still write to it.
		harness.Eventually(f.t, p.ended)
	})
	return p
}

func (f *processTree) finish() {
	_ = f.root.Process.Kill() // it may have ended
	<-f.rootExited
	stderr := f.stderr()
	if report := crashReport.FindString(stderr); report != "" {
		f.t.Errorf("python on node %s reported %q", f.node.Name, report)
	}
	if f.t.Failed() && stderr != "" {
		f.t.Logf("stderr of python on node %s:\n%.8000s", f.node.Name, stderr)
	}
}

// stderr returns all that the process and its forks have written there.
func (f *processTree) stderr() string {
	f.t.Helper()
	return readFile(f.t, f.stderrPath)
}

// tryEval runs code and stores the value of its last line in result, unless that
// is nil. Each %s in code stands for an argument, written as a Python literal.
func (p *python) tryEval(result any, code string, args ...any) error {
	var source strings.Builder
	for _, arg := range args {
		literal, err := json.Marshal(arg)
		if err != nil {
			return err
		}
		var before string
		before, code, _ = strings.Cut(code, "%s")
		source.WriteString(before + string(literal))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := json.NewEncoder(p.socket).Encode(source.String() + code); err != nil {
		return fmt.Errorf("%w: %w", harness.ErrNoAnswer, err)
	}
	return p.receive(result)
}

func (p *python) receive(result any) error {
	reply := struct {
		Value any
		Error string
		Code  harness.Code
	}{Value: result}
	if err := p.socket.SetReadDeadline(time.Now().Add(harness.Patience)); err != nil {
		return err
	}
	err := p.replies.Decode(&reply)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", harness.ErrNoAnswer, err)
	case reply.Code != 0:
		return &harness.SQLError{Code: reply.Code, Message: reply.Error}
	case reply.Error != "":
		return errors.New(reply.Error)
	}
	return nil
}

// eval is tryEval for code that must succeed.
func (p *python) eval(result any, code string, args ...any) {
	p.t.Helper()
	if err := p.tryEval(result, code, args...); err != nil {
		p.t.Fatalf("python: %.300s with %.300v: %v", code, args, err)
	}
}

func (p *python) do(code string, args ...any) {
	p.t.Helper()
	p.eval(nil, code, args...)
}

func (p *python) fork() *python {
	p.t.Helper()
	p.do("fork()")
	return p.accept(p)
}

func (p *python) signal(sig syscall.Signal) {
	p.t.Helper()
	require.OK(p.t, p.process.Signal(sig))
}

// endBy runs code that must end the process.
func (p *python) endBy(code string, args ...any) harness.Exit {
	p.t.Helper()
	if err := p.tryEval(nil, code, args...); !errors.Is(err, harness.ErrNoAnswer) {
		p.t.Fatalf("python outlived %s, with error %v", code, err)
	}
	return p.wait()
}

// ended returns nil once every thread of the process is gone.
func (p *python) ended() error {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.process.Pid))
	if err != nil || errors.Is(p.process.Signal(syscall.Signal(0)), os.ErrProcessDone) ||
		(strings.Contains(string(status), "State:\tZ") && strings.Contains(string(status), "Threads:\t1\n")) {
		return nil
	}
	return fmt.Errorf("python process %d is running", p.process.Pid)
}

// wait waits for the process to end. The parent of a fork must be alive.
func (p *python) wait() harness.Exit {
	p.t.Helper()
	var status syscall.WaitStatus
	if p.parent != nil {
		p.parent.eval(&status, "os.waitpid(%s, 0)[1]", p.process.Pid)
	} else {
		harness.Eventually(p.t, p.ended)
		<-p.rootExited
		status = p.root.ProcessState.Sys().(syscall.WaitStatus)
	}
	if status.Signaled() {
		return harness.DiedBy(status.Signal())
	}
	return harness.Exit{Code: status.ExitStatus()}
}

// quit ends the process normally.
func (p *python) quit() {
	p.t.Helper()
	require.Equal(p.t, "the end of python", p.endBy("sys.exit(0)"), harness.Exit{})
}
