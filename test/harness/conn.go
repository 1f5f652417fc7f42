package harness

import (
	"fmt"
	"strconv"
	"strings"
)

// Conn is one SQLite connection in a Host or a Shell. SQL sent to it must hold
// no "--" comments, because a Shell gets it as one line.
type Conn struct {
	Node      *Node
	Process   *Process
	DB        string // the file's name in the node's directory, and its name in the bucket
	transport transport
}

// transport carries a Conn's requests to its process.
type transport interface {
	exec(script string) error
	query(statement string) (Rows, error)
	close() error
}

// Rows is a result as text. NULL reads as "".
type Rows [][]string

// String joins columns with "|" and rows with newlines, as the shell prints them.
func (r Rows) String() string {
	lines := make([]string, len(r))
	for i, row := range r {
		lines[i] = strings.Join(row, "|")
	}
	return strings.Join(lines, "\n")
}

func (c *Conn) String() string { return c.DB + " on " + c.Process.name }

// Path returns the path of the database file.
func (c *Conn) Path() string { return c.Node.Path(c.DB) }

// Exec runs statements in order, and discards their rows.
func (c *Conn) Exec(script string) {
	c.t().Helper()
	c.check(c.TryExec(script), script)
}

// TryExec is Exec for a script that may fail. It stops at the first failure.
func (c *Conn) TryExec(script string) error { return c.transport.exec(script) }

// Query runs one statement to its end.
func (c *Conn) Query(statement string) Rows {
	c.t().Helper()
	rows, err := c.TryQuery(statement)
	c.check(err, statement)
	return rows
}

// TryQuery is Query for a statement that may fail.
func (c *Conn) TryQuery(statement string) (Rows, error) { return c.transport.query(statement) }

// Text returns the result of one statement as Rows.String gives it.
func (c *Conn) Text(statement string) string {
	c.t().Helper()
	return c.Query(statement).String()
}

// Int returns the single integer that a statement selects.
func (c *Conn) Int(statement string) int64 {
	c.t().Helper()
	n, err := strconv.ParseInt(c.Text(statement), 10, 64)
	c.check(err, statement)
	return n
}

// Require ends the test unless the statement's Text is want.
func (c *Conn) Require(statement, want string) {
	c.t().Helper()
	if got := c.Text(statement); got != want {
		c.t().Fatalf("%v: %s gave %q, want %q", c, statement, got, want)
	}
}

// RequireCode ends the test unless the script fails with code.
func (c *Conn) RequireCode(script string, code Code) {
	c.t().Helper()
	if err := c.TryExec(script); !HasCode(err, code) {
		c.t().Fatalf("%v: %s gave error %v, want code %d", c, script, err, code)
	}
}

// WaitFor waits until the statement's Text is want. The statement may fail
// meanwhile, as it does on a follower that does not have its table yet.
func (c *Conn) WaitFor(statement, want string) {
	c.t().Helper()
	Eventually(c.t(), func() error {
		rows, err := c.TryQuery(statement)
		if err != nil && !HasCode(err, GenericError) {
			c.check(err, statement)
		}
		if err != nil {
			return fmt.Errorf("%v: %s: %w", c, statement, err)
		}
		if got := rows.String(); got != want {
			return fmt.Errorf("%v: %s gives %q, want %q", c, statement, got, want)
		}
		return nil
	})
}

// Close closes the connection.
func (c *Conn) Close() {
	c.t().Helper()
	c.check(c.transport.close(), "close")
}

func (c *Conn) t() T { return c.Node.t }

func (c *Conn) check(err error, statement string) {
	c.t().Helper()
	if err != nil {
		c.t().Fatalf("%v: %.300s: %v", c, statement, err)
	}
}
