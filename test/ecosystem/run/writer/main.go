// Command writer is an application on modernc.org/sqlite, which can load no extension:
// writer FILE NAME RECEIPTS. It commits numbered rows until SIGTERM, and appends each row's
// number to the file RECEIPTS once the commit has returned.
// It is a module of its own, so that walrust's users do not depend on that driver.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	_ "modernc.org/sqlite"
)

const schema = `CREATE TABLE IF NOT EXISTS rows(id INTEGER PRIMARY KEY, writer TEXT, padding BLOB)`

func main() {
	log.SetFlags(0)
	if len(os.Args) != 4 {
		log.Fatal("usage: writer FILE NAME RECEIPTS")
	}
	if err := write(os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

func write(file, name, receiptsPath string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	receipts, err := os.OpenFile(receiptsPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, receipts.Close()) }()
	db, err := sql.Open("sqlite", file+"?_pragma=busy_timeout(60000)&_pragma=journal_mode(WAL)&_pragma=synchronous(NORMAL)")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if _, err := db.Exec(schema); err != nil {
		return err
	}
	// One more row follows the signal, as from a server that finishes its requests.
	for stopping := false; !stopping; time.Sleep(time.Millisecond) {
		stopping = ctx.Err() != nil
		var id int64
		if err := db.QueryRow("INSERT INTO rows(writer, padding) VALUES (?, randomblob(500)) RETURNING id", name).Scan(&id); err != nil {
			return err
		}
		if _, err := fmt.Fprintln(receipts, id); err != nil {
			return err
		}
	}
	return nil
}
