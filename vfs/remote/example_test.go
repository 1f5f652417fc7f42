package remote_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/aws/aws-sdk-go-v2/config"

	"github.com/walrust-go/walrust/vfs"
	"github.com/walrust-go/walrust/vfs/remote"
)

// A directory stands in for the bucket here. A real replica is "s3://bucket/prefix".
func Example() {
	dir, err := os.MkdirTemp("", "walrust-example-")
	check(err)
	defer os.RemoveAll(dir)
	replica := filepath.Join(dir, "replica")
	beforeDelete := writeOrders(filepath.Join(dir, "shop.db"), replica)

	check(remote.Register("latest", replica, remote.Options{}))
	check(remote.Register("past", replica, remote.Options{TXID: beforeDelete}))

	for _, name := range []string{"latest", "past"} {
		db, err := sql.Open("sqlite3", "file:shop.db?vfs="+name)
		check(err)
		var orders int
		check(db.QueryRow("SELECT count(*) FROM orders").Scan(&orders))
		fmt.Println(name, orders)
		check(db.Close())
	}
	// Output:
	// latest 1
	// past 3
}

func ExampleRegister_awsConfig() {
	cfg, err := config.LoadDefaultConfig(context.Background(), config.WithSharedConfigProfile("analytics"))
	check(err)
	check(remote.Register("analytics", "s3://bucket/prefix", remote.Options{
		AWS:        &cfg,
		CacheBytes: 256 << 20,
		OnError:    func(cause error) { log.Print(cause) },
	}))
	db, err := sql.Open("sqlite3", "file:shop.db?vfs=analytics")
	check(err)
	defer db.Close()
}

// writeOrders is the application, which would usually run on another machine. It adds
// three orders and deletes two, and returns the TXID in between.
func writeOrders(path, replica string) (beforeDelete uint64) {
	db, err := sql.Open("sqlite3", "file:"+path+"?vfs=walrust&replica="+replica)
	check(err)
	_, err = db.Exec("CREATE TABLE orders(id); INSERT INTO orders VALUES (1), (2), (3)")
	check(err)
	check(db.QueryRow("PRAGMA walrust_sync").Scan(&beforeDelete))
	_, err = db.Exec("DELETE FROM orders WHERE id > 1; PRAGMA walrust_sync")
	check(err)
	check(db.Close())
	check(vfs.Shutdown(context.Background()))
	return beforeDelete
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
