//go:build cgo

package client_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"

	"github.com/walrust-go/walrust/client"
)

func Example() {
	replica, stop := startServer() // in production, a URL such as s3://bucket/prefix
	defer stop()

	c, err := client.Open(replica, client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	ctx := context.Background()
	if _, err := c.Exec(ctx, "CREATE TABLE users(name TEXT UNIQUE)"); err != nil {
		log.Fatal(err)
	}
	for range 2 {
		_, err := c.Exec(ctx, "INSERT INTO users VALUES (?)", "ada")
		if refused, ok := errors.AsType[*client.Error](err); ok {
			fmt.Println(refused.Code)
		} else if err != nil {
			log.Fatal(err)
		}
	}
	result, err := c.Query(ctx, "SELECT name FROM users")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Columns, result.Rows)
	// Output:
	// SQLITE_CONSTRAINT
	// [name] [[ada]]
}

// Transactions need the database/sql driver, which importing the package registers.
func Example_transaction() {
	replica, stop := startServer() // in production, a URL such as s3://bucket/prefix
	defer stop()

	db, err := sql.Open("walrust", replica)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	tx, err := db.Begin()
	if err != nil {
		log.Fatal(err)
	}
	for _, statement := range []string{"CREATE TABLE counter AS SELECT 0 AS n", "UPDATE counter SET n = n + 1"} {
		if _, err := tx.Exec(statement); err != nil {
			log.Fatal(err)
		}
	}
	// An Error with the code TRANSACTION_LOST means that nothing was committed: run it again.
	if err := tx.Commit(); err != nil {
		log.Fatal(err)
	}

	var n int
	if err := db.QueryRow("SELECT n FROM counter").Scan(&n); err != nil {
		log.Fatal(err)
	}
	fmt.Println(n)
	// Output: 1
}
