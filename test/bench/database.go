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

// database is a database with one table, open in this process.
type database struct {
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

func open(t harness.T, uri string) database {
	db := connect(t, uri)
	_, err := db.Exec("PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, body TEXT)")
	must(t, err)
	return database{t, db}
}

var body = strings.Repeat("walrust ", 12)

func (d database) exec(statement string, args ...any) {
	_, err := d.db.Exec(statement, args...)
	must(d.t, err)
}

// repeat prepares a statement on one connection, and calls run with it until run returns false.
func (d database) repeat(text string, run func(*sql.Stmt) bool) {
	conn, err := d.db.Conn(context.Background())
	must(d.t, err)
	defer conn.Close()
	statement, err := conn.PrepareContext(context.Background(), text)
	must(d.t, err)
	defer statement.Close()
	for run(statement) {
	}
}

// insert commits one row at a time on each of several connections, and returns
// how long each commit took.
func (d database) insert(writers int, duration time.Duration) []time.Duration {
	var all []time.Duration
	var mu sync.Mutex
	var failure atomic.Pointer[error]
	var group sync.WaitGroup
	end := time.Now().Add(duration)
	for range writers {
		group.Go(func() {
			took, err := d.insertUntil(end)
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
		must(d.t, *err)
	}
	return all
}

func (d database) insertUntil(end time.Time) (took []time.Duration, err error) {
	conn, err := d.db.Conn(context.Background())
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
func (d database) finish(cluster *harness.Cluster, name string, rows int) {
	must(d.t, d.db.Close())
	must(d.t, vfs.Shutdown(context.Background()))
	restored, err := sql.Open("sqlite3", cluster.Restore(name))
	must(d.t, err)
	defer restored.Close()
	var got int
	must(d.t, restored.QueryRow("SELECT count(*) FROM t").Scan(&got))
	if got != rows {
		d.t.Fatalf("a restore of %s has %d rows of %d", name, got, rows)
	}
}
