package harness

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
)

// Result is a finished program's exit and output.
type Result struct {
	Exit
	Stdout string
	Stderr string
}

func (r Result) String() string {
	return fmt.Sprintf("%v\nstdout: %s\nstderr: %s", r.Exit, r.Stdout, r.Stderr)
}

// Run runs a program to its end on the node. The test goes on if the program fails.
func (n *Node) Run(program string, args ...string) Result {
	n.t.Helper()
	var stdout strings.Builder
	cmd := n.command(program, args...)
	cmd.Stdout = &stdout
	process := n.start(filepath.Base(program)+" command", cmd)
	exit := process.Quit()
	return Result{Exit: exit, Stdout: stdout.String(), Stderr: process.Stderr()}
}

// Start starts a program on the node, and leaves it running.
func (n *Node) Start(program string, args ...string) *Process {
	n.t.Helper()
	return n.start(filepath.Base(program), n.command(program, args...))
}

// RunOK runs a program that must succeed, and returns its output.
func (n *Node) RunOK(program string, args ...string) string {
	n.t.Helper()
	result := n.Run(program, args...)
	if result.Code != 0 {
		n.t.Fatalf("%s %s: %v", filepath.Base(program), strings.Join(args, " "), result)
	}
	return result.Stdout
}

// Walrust runs the walrust command to its end on the node.
func (n *Node) Walrust(args ...string) Result {
	n.t.Helper()
	return n.Run(Command(n.t), args...)
}

// StartWalrust starts the walrust command, with the node's options in its
// environment.
func (n *Node) StartWalrust(args ...string) *Process {
	n.t.Helper()
	cmd := n.command(Command(n.t), args...)
	cmd.Env = append(cmd.Env, n.options.with("vfs=", "replica=").environment()...)
	return n.start("walrust command", cmd)
}

// PlainSQL runs SQL on a file in a shell of its own, without walrust, and
// returns the output as Rows.String would give it.
func (n *Node) PlainSQL(path, script string) string {
	n.t.Helper()
	out := n.RunOK("sqlite3", "-batch", "-bail", "-init", "/dev/null", "-cmd", ".timeout 5000", path, script)
	return strings.TrimSuffix(out, "\n")
}

// Restore runs `walrust restore` with flags, and returns the path of the file.
func (c *Cluster) Restore(db string, flags ...string) string {
	c.t.Helper()
	path := filepath.Join(c.scratchDir(), "restored.db")
	args := append([]string{"restore", "-o", path}, flags...)
	c.Operator.RunOK(Command(c.t), append(args, c.URL(db))...)
	return path
}

// Lease is the content of leader.json.
type Lease struct {
	InstanceID string  `json:"instance_id"`
	Address    string  `json:"address"`
	SessionID  string  `json:"session_id"`
	Epoch      uint64  `json:"epoch"`
	TTLSeconds float64 `json:"ttl_secs"`
}

// Report is what `walrust status --json` prints.
type Report struct {
	Lease     Lease            `json:"lease"`
	Databases []DatabaseReport `json:"databases"`
	Nodes     []map[string]any `json:"nodes"`
	Epochs    []map[string]any `json:"epochs"`
}

// DatabaseReport is the head of one database's log.
type DatabaseReport struct {
	Name  string `json:"name"`
	TXID  uint64 `json:"txid"`
	Epoch uint64 `json:"epoch"`
}

// Report runs `walrust status`.
func (c *Cluster) Report() Report {
	c.t.Helper()
	out := c.Operator.RunOK(Command(c.t), "status", "--json", c.Replica)
	var report Report
	check(c.t, json.Unmarshal([]byte(out), &report), "decode the output of walrust status")
	return report
}
