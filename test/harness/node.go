package harness

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/test/s3test"
)

// Node stands for one machine: a directory, and a path to the store. It
// outlasts its processes, so starting another one is a restart on the same disk.
type Node struct {
	Name  string
	Dir   string
	Proxy *s3test.Proxy // carries this node's S3 requests and no others
	// Env holds NAME=value pairs that override the environment of the processes
	// started from now on.
	Env []string
	// ShellProgram, unless empty, replaces sqlite3 in the Shells started from now on.
	ShellProgram string

	t       T
	cluster *Cluster
	options options
}

// Node adds a machine with an empty directory. Options, as for URI, apply to
// every database that it opens. The instance id is walrust's default unless an
// option sets it.
func (c *Cluster) Node(name string, options ...string) *Node {
	c.t.Helper()
	dir := filepath.Join(c.mkdir("nodes"), name)
	check(c.t, os.Mkdir(dir, 0o755), "add node "+name)
	proxy, err := s3test.StartProxy(c.server.URL)
	check(c.t, err, "start the proxy of "+name)
	c.t.Cleanup(proxy.Close)
	return &Node{Name: name, Dir: dir, Proxy: proxy, t: c.t, cluster: c, options: c.options.with(options...)}
}

// Path returns the path of a file in the node's directory.
func (n *Node) Path(name string) string { return filepath.Join(n.Dir, name) }

// LoseDisk empties the directory of a node that runs no process.
func (n *Node) LoseDisk() {
	n.t.Helper()
	check(n.t, os.RemoveAll(n.Dir), "lose the disk of "+n.Name)
	check(n.t, os.Mkdir(n.Dir, 0o755), "replace the disk of "+n.Name)
}

// URI returns the URI that opens db on this node. Each option is "name=value",
// or several joined by "&". It overrides the node's and the cluster's option of
// that name, and an empty value removes it.
func (n *Node) URI(db string, options ...string) string {
	return n.options.with(options...).uri(n.Path(db))
}

// command prepares a program that reaches the store through the node's proxy,
// and inherits no setting that could send it anywhere else.
func (n *Node) command(program string, args ...string) *exec.Cmd {
	inherited := slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(pair), "=")
		return strings.HasPrefix(name, "AWS_") || strings.HasPrefix(name, "WALRUST_") ||
			strings.HasPrefix(name, "LITESTREAM_") || strings.HasSuffix(name, "_PROXY")
	})
	cmd := exec.Command(program, args...)
	cmd.Dir = n.Dir
	// By default the race detector adds a second to every exit.
	cmd.Env = slices.Concat(inherited, n.Proxy.Env(), []string{"GORACE=atexit_sleep_ms=0"}, n.Env)
	return cmd
}

func (n *Node) start(kind string, cmd *exec.Cmd) *Process {
	n.t.Helper()
	return startProcess(n.t, fmt.Sprintf("the %s of node %s", kind, n.Name), cmd, n.cluster.mkdir("logs"))
}

// startPiped does not use cmd.StdoutPipe, which Wait would close before the
// last answer has been read.
func (n *Node) startPiped(kind, program string, args ...string) (*Process, io.Reader) {
	n.t.Helper()
	stdout, childEnd, err := os.Pipe()
	check(n.t, err, "make a pipe")
	defer childEnd.Close()
	n.t.Cleanup(func() { _ = stdout.Close() })
	cmd := n.command(program, args...)
	cmd.Stdout = childEnd
	return n.start(kind, cmd), stdout
}
