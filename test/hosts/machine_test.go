package hosts

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// machine is a user at a prompt: a directory, and an environment that holds only
// what the test put there. Of two values for one name, the later counts.
type machine struct {
	t   *testing.T
	dir string
	env []string
}

// newMachine returns a machine on which nothing is installed. Its directory is its home.
func newMachine(t *testing.T) machine {
	dir := t.TempDir()
	return machine{t, dir, []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH"), "CLONE=" + clone,
		"LANG=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true", "GORACE=atexit_sleep_ms=0"}}
}

func (m machine) with(env ...string) machine {
	m.env = slices.Concat(m.env, env)
	return m
}

func (m machine) withPath(dir string) machine {
	return m.with("PATH=" + dir + ":" + os.Getenv("PATH"))
}

// withPrefix finds the command and the library under an install prefix.
func (m machine) withPrefix(prefix string) machine {
	return m.withPath(prefix + "/bin").with("LD_LIBRARY_PATH=" + prefix + "/lib")
}

// on returns a node of the cluster that has what m has installed.
func (m machine) on(cluster *harness.Cluster, name string) machine {
	node := cluster.Node(name)
	m.dir = node.Dir
	return m.with(node.Proxy.Env()...).with("REPLICA="+cluster.Replica,
		"WALRUST_POLL_INTERVAL=50ms", "WALRUST_LEASE_TTL=4s", "WALRUST_RENEW_INTERVAL=250ms", "WALRUST_COMMIT_TIMEOUT=60s")
}

// take copies a file of the checkout into the directory.
func (m machine) take(path string) {
	m.t.Helper()
	require.OK(m.t, harness.CopyFile(filepath.Join(checkout, path), filepath.Join(m.dir, filepath.Base(path))))
}

// run returns the output of a script, every command of which must succeed.
func (m machine) run(script string) string {
	m.t.Helper()
	return m.start(script).finish()
}

// program is a running script, and all the processes that it has started.
type program struct {
	t      *testing.T
	script string
	cmd    *exec.Cmd
	stdin  io.WriteCloser
	stdout *os.File
	lines  *bufio.Reader
}

// start runs a script, which gets the files as its descriptors from 3 up.
func (m machine) start(script string, files ...*os.File) *program {
	t := m.t
	t.Helper()
	stderr, err := os.CreateTemp(t.TempDir(), "stderr")
	require.OK(t, err)
	defer stderr.Close()
	stdout, childEnd, err := os.Pipe()
	require.OK(t, err)
	defer childEnd.Close()

	cmd := exec.Command("bash", "-euo", "pipefail", "-c", script)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = m.dir, m.env, childEnd, stderr, files
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	stdin, err := cmd.StdinPipe()
	require.OK(t, err)
	require.OK(t, cmd.Start())
	p := &program{t: t, script: script, cmd: cmd, stdin: stdin, stdout: stdout, lines: bufio.NewReader(stdout)}
	t.Cleanup(func() {
		p.kill()
		_ = stdout.Close()
		if text := read(t, stderr.Name()); t.Failed() && text != "" {
			t.Logf("stderr of %q in %s:\n%s", script, filepath.Base(m.dir), text)
		}
	})
	return p
}

// kill ends every process of the program at once, as the loss of a machine does.
func (p *program) kill() {
	if p.cmd.ProcessState == nil {
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL) // it may have ended
		_ = p.cmd.Wait()                                      // reports the signal
	}
}

// ask types a line, and returns the line that comes back.
func (p *program) ask(line string) string {
	p.t.Helper()
	_, err := fmt.Fprintln(p.stdin, line)
	require.OK(p.t, err)
	require.OK(p.t, p.stdout.SetReadDeadline(time.Now().Add(harness.Patience)))
	answer, err := p.lines.ReadString('\n')
	if err != nil {
		p.t.Fatalf("%q gave no answer: %v", p.script, err)
	}
	return strings.TrimSpace(answer)
}

// finishTimeout leaves a script time to compile on a loaded machine.
const finishTimeout = 4 * harness.Patience

// finish ends the input, requires a clean exit, and returns the rest of the output.
func (p *program) finish() string {
	p.t.Helper()
	require.OK(p.t, p.stdin.Close())
	require.OK(p.t, p.stdout.SetReadDeadline(time.Now().Add(finishTimeout)))
	output, err := io.ReadAll(p.lines)
	if err == nil {
		err = p.cmd.Wait()
	}
	if err != nil {
		p.t.Fatalf("%q: %v\n%s", p.script, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (p *program) terminate() {
	p.t.Helper()
	require.OK(p.t, p.cmd.Process.Signal(syscall.SIGTERM))
	p.finish()
}
