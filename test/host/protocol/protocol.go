// Package protocol defines the JSON lines that the harness exchanges with the
// test host. It is a package of its own so that the harness links no SQLite.
package protocol

// Op names what a Request asks for.
type Op string

// The operations, each with the fields of Request that it reads.
const (
	Open     Op = "open"     // Conn, DSN
	Close    Op = "close"    // Conn
	Exec     Op = "exec"     // Conn, SQL: any number of statements, no rows
	Query    Op = "query"    // Conn, SQL: one statement, stepped to its end
	Prepare  Op = "prepare"  // Conn, Stmt, SQL
	Run      Op = "run"      // Conn, Stmt, Args
	Shutdown Op = "shutdown" // none
)

// Request is one line of the host's standard input. Requests run concurrently,
// so a caller that needs an order waits for each Response.
type Request struct {
	ID   uint64 `json:"id"`
	Op   Op     `json:"op"`
	Conn string `json:"conn,omitempty"`
	DSN  string `json:"dsn,omitempty"`
	Stmt string `json:"stmt,omitempty"`
	SQL  string `json:"sql,omitempty"`
	Args []any  `json:"args,omitempty"` // strings, numbers, booleans and nulls
}

// Response is one line of the host's standard output.
type Response struct {
	ID    uint64     `json:"id"`
	Rows  [][]string `json:"rows,omitempty"` // NULL reads as "", as in the sqlite3 shell
	Error string     `json:"error,omitempty"`
	Code  int        `json:"code,omitempty"` // SQLite's extended code, if the error is SQLite's
}
