package embedding

import (
	"encoding/json"
	"fmt"
	"sync/atomic"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// sqlConn is a connection in any kind of process.
type sqlConn interface {
	TryExec(script string) error
	TryQuery(statement string) (harness.Rows, error)
	Exec(script string)
	Text(statement string) string
	Require(statement, want string)
	Status() harness.Status
	Close()
}

// pyConn is a connection in a Python process. Its methods are harness.Conn's.
type pyConn struct {
	*python
	name string // of the Python variable that holds it
}

var connectionsOpened atomic.Int64

// open opens the named file of the node through walrust.
func (p *python) open(db string, options ...string) *pyConn {
	p.t.Helper()
	return p.connect(p.node.URI(db, options...))
}

// connect opens a path or a URI as it stands.
func (p *python) connect(target string) *pyConn {
	p.t.Helper()
	conn, err := p.tryConnect(target)
	if err != nil {
		p.t.Fatalf("python: open %s: %v", target, err)
	}
	return conn
}

func (p *python) tryConnect(target string) (*pyConn, error) {
	conn := &pyConn{p, fmt.Sprint("db", connectionsOpened.Add(1))}
	return conn, p.tryEval(nil, conn.name+" = connect(%s)", target)
}

// lastError returns walrust's latest failure in the process.
func (p *python) lastError() string {
	p.t.Helper()
	return p.connect(":memory:").Text("SELECT walrust_last_error()")
}

// in returns the same connection as a forked child has inherited it.
func (c *pyConn) in(child *python) *pyConn { return &pyConn{child, c.name} }

func (c *pyConn) TryQuery(script string) (rows harness.Rows, err error) {
	err = c.tryEval(&rows, "run("+c.name+", %s)", script)
	return rows, err
}

func (c *pyConn) TryExec(script string) error {
	_, err := c.TryQuery(script)
	return err
}

func (c *pyConn) Text(script string) string {
	c.t.Helper()
	rows, err := c.TryQuery(script)
	if err != nil {
		c.t.Fatalf("python: %.300s: %v", script, err)
	}
	return rows.String()
}

func (c *pyConn) Exec(script string) {
	c.t.Helper()
	c.Text(script)
}

func (c *pyConn) Require(statement, want string) {
	c.t.Helper()
	require.Equal(c.t, statement, c.Text(statement), want)
}

func (c *pyConn) Status() (status harness.Status) {
	c.t.Helper()
	require.OK(c.t, json.Unmarshal([]byte(c.Text("PRAGMA walrust_status")), &status))
	return status
}

func (c *pyConn) Close() {
	c.t.Helper()
	c.do(c.name + ".close()")
}
