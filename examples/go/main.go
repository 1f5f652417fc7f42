// Command notes saves each line of its input in a replicated database.
package main

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/vfs"
)

func main() {
	// A Go program has no exit handlers, so it hands over the lease itself.
	if err := errors.Join(run(os.Args[1]), vfs.Shutdown(context.Background())); err != nil {
		log.Fatal(err)
	}
}

func run(replica string) error {
	db, err := sql.Open("sqlite3", "file:app.db?vfs=walrust&durability=bucket&_txlock=immediate&replica="+replica)
	if err != nil {
		return err
	}
	defer db.Close()
	db.SetMaxOpenConns(8)
	if _, err := db.Exec("CREATE TABLE IF NOT EXISTS notes(body TEXT)"); err != nil {
		return err
	}

	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		outcome := "saved"
		_, err := db.Exec("INSERT INTO notes VALUES (?)", lines.Text())
		if refusal, ok := errors.AsType[sqlite3.Error](err); ok && refusal.Code == sqlite3.ErrReadonly {
			outcome = "not the leader"
		} else if err != nil {
			return err
		}
		var count int
		if err := db.QueryRow("SELECT count(*) FROM notes").Scan(&count); err != nil {
			return err
		}
		fmt.Printf("%s, %d in all\n", outcome, count)
	}
	return nil
}
