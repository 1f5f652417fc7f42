// Loader is a Go program that loads the library instead of importing package vfs.
// It commits a row and shuts down. Arguments: the library, and the database's URI.
package main

import (
	"database/sql"
	"log"
	"os"

	"github.com/mattn/go-sqlite3"
)

func run(dsn string, script string) {
	db, err := sql.Open("loader", dsn)
	if err == nil {
		_, err = db.Exec(script)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	sql.Register("loader", &sqlite3.SQLiteDriver{Extensions: []string{os.Args[1]}})
	run(":memory:", "SELECT 1")
	run(os.Args[2], "CREATE TABLE t(x); PRAGMA walrust_sync; INSERT INTO t VALUES(1)")
	run(":memory:", "SELECT walrust_shutdown()")
}
