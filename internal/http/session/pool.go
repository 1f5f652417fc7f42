// Package session runs a remote caller's Hrana requests on one SQLite connection:
// within limits, away from files and roles, and at most once if asked.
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
	// lockTimeout outlasts an abandoned transaction.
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

	sweptAt atomic.Int64 // when old records were last deleted, in Unix seconds

	mu     sync.Mutex
	idle   []*Session
	closed bool
}

// Session is a connection, for one goroutine at a time.
type Session struct {
	pool  *Pool
	conn  *sqlite.Conn
	guard guard

	// readOnly is on in a transaction that began as READONLY.
	readOnly bool
	wrote    bool
	broken   bool
}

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
	return s.conn.SetAuthorizer(s.guard.authorize)
}

// Release rolls back what is open, and gives up the session.
func (s *Session) Release() {
	if s.rollBack() == nil && !s.guard.marked && s.pool.keep(s) {
		return
	}
	s.conn.Close()
}

func (p *Pool) keep(s *Session) bool {
	s.conn.ForgetLastInsertID()
	s.readOnly, s.wrote, s.broken = false, false, false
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

// Writing reports whether that transaction may hold the write lock.
func (s *Session) Writing() bool { return s.wrote && s.InTransaction() }

// Movable reports whether a new session would look the same to the caller.
func (s *Session) Movable() bool { return !s.wrote && !s.guard.marked && !s.InTransaction() }

// Broken reports that the server has ended the caller's transaction. The session
// must run no more, or the rest of that transaction would commit piece by piece.
func (s *Session) Broken() bool { return s.broken }

// query runs the server's own SQL.
func (s *Session) query(sql string, args ...any) ([][]any, error) {
	s.guard.trusted = true
	defer func() { s.guard.trusted = false }()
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
