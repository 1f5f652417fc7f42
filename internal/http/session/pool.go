// Package session runs a remote caller's Hrana requests on one SQLite connection. It holds
// them to limits of size and time, keeps them from other files and from the node's role, and
// runs them exactly once if asked. Package serve calls it, having decided that they run on
// this node.
//
// Pool.mu is a leaf. A Session has no lock.
package session

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/http/sqlite"
)

const (
	maxIdle = 32
	// lockTimeout bounds the wait for the write lock. It is longer than the server keeps an
	// abandoned transaction.
	lockTimeout = 15 * time.Second
)

// Limits bound one pipeline.
type Limits struct {
	ResultBytes  int64
	QueryTimeout time.Duration
}

// Pool keeps the idle connections of one database, for one kind of caller.
type Pool struct {
	URI      string
	ReadOnly bool
	Limits   Limits

	sweptAt atomic.Int64 // when old rows of requestsTable were last deleted, in Unix seconds

	mu     sync.Mutex // guards idle and closed
	idle   []*Session
	closed bool
}

// Session is a connection, for one goroutine at a time.
type Session struct {
	pool       *Pool
	conn       *sqlite.Conn
	authorizer authorizer

	readOnly bool // the caller's transaction began as READONLY
	wrote    bool // the stream has run a statement that writes
	broken   bool // see Broken
}

func (s *Session) resetFlags() { s.readOnly, s.wrote, s.broken = false, false, false }

// Get returns a session with no state, which the caller releases.
func (p *Pool) Get() (*Session, error) {
	p.mu.Lock()
	if n := len(p.idle); n > 0 {
		s := p.idle[n-1]
		p.idle = p.idle[:n-1]
		p.mu.Unlock()
		return s, nil
	}
	p.mu.Unlock()

	conn, err := sqlite.Open(p.URI, p.ReadOnly)
	if err != nil {
		return nil, fmt.Errorf("open the database: %w", err)
	}
	s := &Session{pool: p, conn: conn}
	if err := s.confine(); err != nil {
		conn.Close()
		return nil, fmt.Errorf("set up a connection: %w", err)
	}
	return s, nil
}

// confine sets up a new connection for SQL from remote callers.
func (s *Session) confine() error {
	s.conn.SetBusyTimeout(min(lockTimeout, s.pool.Limits.QueryTimeout))
	if err := s.conn.Defend(); err != nil {
		return err
	}
	// libSQL enforces foreign keys, and its clients count on that.
	if err := s.conn.Exec("PRAGMA foreign_keys=on"); err != nil {
		return err
	}
	// The authorizer refuses these too, but is not asked while SQLite loads a schema.
	functions, err := s.conn.Query("PRAGMA function_list")
	if err != nil {
		return err
	}
	for _, row := range functions {
		name, _ := row[0].(string)
		arguments, _ := row[4].(int64)
		if forbiddenFunction(name) {
			if err := s.conn.DropFunction(name, int(arguments)); err != nil {
				return err
			}
		}
	}
	return s.conn.SetAuthorizer(s.authorizer.authorize)
}

// Release rolls back any open transaction, and returns the connection to its pool or closes
// it.
func (s *Session) Release() {
	if s.rollBack() == nil && !s.authorizer.hasState && s.pool.keep(s) {
		return
	}
	s.conn.Close()
}

func (p *Pool) keep(s *Session) bool {
	s.conn.ForgetLastInsertID()
	s.resetFlags()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) >= maxIdle {
		return false
	}
	p.idle = append(p.idle, s)
	return true
}

// Close closes the idle connections, and the others when they are released.
func (p *Pool) Close() {
	p.mu.Lock()
	idle := p.idle
	p.idle, p.closed = nil, true
	p.mu.Unlock()
	for _, s := range idle {
		s.conn.Close()
	}
}

// InTransaction reports whether the caller has a transaction open.
func (s *Session) InTransaction() bool { return s.conn.InTransaction() }

// Writing reports whether the caller's open transaction may hold the write lock.
func (s *Session) Writing() bool { return s.wrote && s.InTransaction() }

// Movable reports whether the stream could move to another connection or node without the
// caller seeing a difference.
func (s *Session) Movable() bool { return !s.wrote && !s.authorizer.hasState && !s.InTransaction() }

// Broken reports that the server has ended the caller's transaction. The session must run
// nothing more, or each remaining statement of that transaction would commit by itself.
func (s *Session) Broken() bool { return s.broken }

// query runs the server's own SQL.
func (s *Session) query(sql string, args ...any) ([][]any, error) {
	s.authorizer.trusted = true
	defer func() { s.authorizer.trusted = false }()
	return s.conn.Query(sql, args...)
}

func (s *Session) exec(sql string, args ...any) error {
	_, err := s.query(sql, args...)
	return err
}

func (s *Session) rollBack() error {
	if !s.InTransaction() {
		return nil
	}
	return s.exec("ROLLBACK")
}
