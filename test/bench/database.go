package main

import (
	"context"
	"database/sql"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/vfs"
)

// subject is a database with one table, open in this process.
type subject struct {
	t  harness.T
	db *sql.DB
}

func connect(t harness.T, uri string) *sql.DB {
	db, err := sql.Open("sqlite3", uri+"&_synchronous=NORMAL&_busy_timeout=30000")
	must(t, err)
	db.SetMaxIdleConns(128)
	must(t, db.Ping())
	return db
}

func open(t harness.T, uri string) subject {
	db := connect(t, uri)
	_, err := db.Exec("PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, body TEXT)")
	must(t, err)
	return subject{t, db}
}

var body = strings.Repeat("walrust ", 12)

func (s subject) exec(statement string, args ...any) {
	_, err := s.db.Exec(statement, args...)
	must(s.t, err)
}

// repeat prepares a statement on one connection, and has run use it until that returns false.
func (s subject) repeat(text string, run func(*sql.Stmt) bool) {
	conn, err := s.db.Conn(context.Background())
	must(s.t, err)
	defer conn.Close()
	statement, err := conn.PrepareContext(context.Background(), text)
	must(s.t, err)
	defer statement.Close()
	for run(statement) {
	}
}

// insert commits one row at a time on each of several connections, and returns
// how long each commit took.
func (s subject) insert(writers int, span time.Duration) []time.Duration {
	var all []time.Duration
	var mu sync.Mutex
	var failure atomic.Pointer[error]
	var group sync.WaitGroup
	end := time.Now().Add(span)
	for range writers {
		group.Go(func() {
			took, err := s.insertUntil(end)
			if err != nil {
				failure.Store(&err)
			}
			mu.Lock()
			defer mu.Unlock()
			all = append(all, took...)
		})
	}
	group.Wait()
	if err := failure.Load(); err != nil {
		must(s.t, *err)
	}
	return all
}

func (s subject) insertUntil(end time.Time) (took []time.Duration, err error) {
	conn, err := s.db.Conn(context.Background())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	statement, err := conn.PrepareContext(context.Background(), "INSERT INTO t(body) VALUES (?)")
	if err != nil {
		return nil, err
	}
	defer statement.Close()
	for began := time.Now(); began.Before(end); {
		if _, err := statement.Exec(body); err != nil {
			return nil, err
		}
		now := time.Now()
		took, began = append(took, now.Sub(began)), now
	}
	return took, nil
}

// finish closes a replicated subject. The run counts only if a restore has its rows.
func (s subject) finish(cluster *harness.Cluster, name string, rows int) {
	must(s.t, s.db.Close())
	must(s.t, vfs.Shutdown(context.Background()))
	restored, err := sql.Open("sqlite3", cluster.Restore(name))
	must(s.t, err)
	defer restored.Close()
	var got int
	must(s.t, restored.QueryRow("SELECT count(*) FROM t").Scan(&got))
	if got != rows {
		s.t.Fatalf("a restore of %s has %d rows of %d", name, got, rows)
	}
}
