package main

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"log"
	"math"
	"net/http"
	"strings"
	"sync"
	"time"
)

const (
	insert = "INSERT INTO notes(body) VALUES (?)"
	count  = "SELECT count(*) FROM notes"
)

var samples = []any{
	nil, int64(0), int64(math.MinInt64), int64(math.MaxInt64), 1.5, 3.0, -1e308, 5e-324, "", "snow ☃ 𝄞 <\x00> \"=",
	[]byte{}, []byte{255}, []byte{255, 254}, []byte{255, 254, 253}, bytes.Repeat([]byte{251}, 100_000),
}

func storeSamples(db *sql.DB, _ string) {
	exec(db, "CREATE TABLE samples(value)")
	exec(db, "INSERT INTO samples VALUES (?)"+strings.Repeat(", (?)", len(samples)-1), samples...)
}

func checkSamples(db *sql.DB, _ string) {
	equal(column(db, "SELECT value FROM samples ORDER BY rowid"), samples...)
}

func statements(db *sql.DB, _ string) {
	check(db.Ping())
	exec(db, "CREATE TABLE notes(id INTEGER PRIMARY KEY, body UNIQUE, at DATETIME)")
	at := time.Date(2001, 2, 3, 4, 5, 6, 7, time.UTC)
	added := must(db.Exec("INSERT INTO notes(body, at) VALUES (:body, @at)", sql.Named("body", true), sql.Named("at", at)))
	equal([]any{must(added.LastInsertId()), must(added.RowsAffected())}, int64(1), int64(1))

	prepared := must(db.Prepare("SELECT body, at FROM notes WHERE id = ?1 OR id = ?1"))
	defer prepared.Close()
	var flag bool
	var stored time.Time
	check(prepared.QueryRow(1).Scan(&flag, &stored))
	equal([]any{flag, stored.Equal(at)}, true, true)

	exec(db, "EXPLAIN QUERY PLAN SELECT * FROM notes WHERE id = ?")
	fails(try(db, insert, true), "UNIQUE constraint failed")
}

// The client sends a text of several statements as a batch.
func scripts(db *sql.DB, _ string) {
	added := must(db.Exec(insert+"; "+insert, "a", "b"))
	equal([]any{must(added.LastInsertId()), must(added.RowsAffected())}, int64(3), int64(2))
	fails(try(db, "BEGIN; "+insert+"; "+insert+"; COMMIT", "c", "a"), "UNIQUE constraint failed")

	rows := must(db.Query(count + "; SELECT x'ff'"))
	defer rows.Close()
	var values []any
	for more := true; more && rows.Next(); more = rows.NextResultSet() {
		var value any
		check(rows.Scan(&value))
		values = append(values, value)
	}
	check(rows.Err())
	equal(values, int64(3), []byte{255})
}

func migrations(db *sql.DB, _ string) {
	exec(db, `CREATE TABLE wide(c1); CREATE TABLE log(n);
		CREATE TRIGGER logged AFTER INSERT ON wide BEGIN INSERT INTO log VALUES (1); END;`)
	for width := 2; width <= 4; width++ {
		tx := must(db.Begin())
		exec(tx, fmt.Sprint("ALTER TABLE wide ADD c", width))
		exec(tx, fmt.Sprint("PRAGMA user_version = ", width))
		check(tx.Commit())
		// Concurrent requests leave several connections with each old schema.
		row := "1" + strings.Repeat(", 1", width-1)
		concurrently(4, func(int) { exec(db, "SELECT * FROM wide UNION SELECT "+row) })
		concurrently(4, func(int) { exec(db, "INSERT INTO wide VALUES ("+row+")") })
	}

	// SQLite's recipe for rebuilding a table needs a setting that lasts between statements.
	conn := must(db.Conn(context.Background()))
	defer conn.Close()
	exec(conn, "CREATE TABLE tags(note REFERENCES notes); INSERT INTO tags VALUES (1)")
	exec(conn, "PRAGMA foreign_keys = off")
	tx := must(conn.BeginTx(context.Background(), nil))
	exec(tx, "CREATE TABLE rebuilt(id INTEGER PRIMARY KEY, body UNIQUE); INSERT INTO rebuilt SELECT id, body FROM notes")
	exec(tx, "DROP TABLE notes; ALTER TABLE rebuilt RENAME TO notes")
	check(tx.Commit())
	equal(column(db, "SELECT name FROM pragma_table_info('notes')"), "id", "body")
	equal(column(db, "SELECT count(*) FROM log UNION ALL SELECT * FROM pragma_user_version"), int64(12), int64(4))
	fails(try(db, "INSERT INTO tags VALUES (99)"), "FOREIGN KEY constraint failed")
}

func concurrently(n int, work func(int)) {
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { work(i) })
	}
	all.Wait()
}

func transactions(db *sql.DB, _ string) {
	tx := must(db.Begin())
	exec(tx, insert, "kept")
	fails(try(tx, insert, "kept"), "UNIQUE constraint failed")
	equal(append(column(tx, count), column(db, count)...), int64(4), int64(3))
	check(tx.Commit())

	tx = must(db.Begin())
	exec(tx, insert, "undone")
	check(tx.Rollback())
	equal(column(db, count), int64(4))

	concurrently(10, func(i int) {
		tx := must(db.Begin())
		exec(tx, insert, fmt.Sprint("n", i))
		check(tx.Commit())
	})
	exec(db, insert, "last") // whose bookmark covers the others
	equal(column(db, count), int64(15))
}

// The client refuses sql.TxOptions.ReadOnly, so its users write the statement.
func readOnly(db *sql.DB, _ string) {
	for i, begin := range []string{"BEGIN READONLY", "BEGIN TRANSACTION READONLY"} {
		conn := must(db.Conn(context.Background()))
		exec(conn, begin)
		before := column(conn, count)
		exec(db, insert, begin)
		equal(append(before, column(conn, count)...), int64(15+i), int64(15+i))
		fails(try(conn, insert, "refused"), "read-only")
		exec(conn, "COMMIT")
		equal(column(conn, count), int64(16+i))
		check(conn.Close())
	}
}

func refusals(_ *sql.DB, url string) {
	reader := open(url, "ro")
	equal(column(reader, count), int64(17))
	fails(try(reader, insert, "refused"), "this token is read-only")
	fails(try(open(url, "wrong"), count), "UNAUTHORIZED: the token is not one of this server's")
}

func unsupported(_ *sql.DB, url string) {
	fails(try(open(strings.Replace(url, "http:", "ws:", 1), "rw"), "SELECT 1"), "use an http://")
}

// The test kills the leader while a transaction is open, and then answers /resume.
func failover(db *sql.DB, url string) {
	exec(db, "CREATE TABLE notes(body); "+insert, "before")
	lost := must(db.Begin())
	exec(lost, insert, "lost")
	log.Print("a transaction is open")
	resumed, err := http.Get(url + "/resume")
	check(err)
	check(resumed.Body.Close())
	fails(lost.Commit(), "STREAM_EXPIRED: the stream is on node a")

	again := must(db.Begin())
	exec(again, insert, "after")
	check(again.Commit())
}

func checkNotes(db *sql.DB, _ string) {
	equal(column(db, "SELECT body FROM notes ORDER BY rowid"), "before", "after")
}
