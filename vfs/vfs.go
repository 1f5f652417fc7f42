// Package vfs adds the "walrust" VFS to github.com/mattn/go-sqlite3.
//
//	import _ "github.com/walrust-go/walrust/vfs"
//
//	db, err := sql.Open("sqlite3", "file:app.db?vfs=walrust&replica=s3://bucket/prefix")
//
// It also adds "walrust-remote", which reads a database straight from the bucket.
//
// A Go program runs no exit handlers, so it calls Shutdown before it ends.
package vfs

/*
#cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter

int wr_install(void);
*/
import "C"

import (
	"context"

	"github.com/mattn/go-sqlite3"

	_ "github.com/walrust-go/walrust/cext" // defines walrust_auto_init
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/report"
)

func init() {
	if code := C.wr_install(); code != 0 {
		report.Errorf("register the VFS: SQLite error %d", code)
		return
	}
	// SQLite hands over its table of functions only when a connection opens.
	conn, err := (&sqlite3.SQLiteDriver{}).Open(":memory:")
	if err == nil {
		err = conn.Close()
	}
	if err != nil {
		report.Errorf("register the VFS: %v", err)
	}
}

// Shutdown stops replication in this process gracefully: it refuses new commits,
// ships those already made, and gives up the lease so that a follower takes over
// at once. It waits for the bucket until ctx ends, and at most 10 seconds.
//
// After an error, unshipped commits stay in the file and ship when it is next
// opened, unless another node has led by then. Connections still open can only
// read; a new one starts replication again.
func Shutdown(ctx context.Context) error {
	return report.Guard(func() error { return node.Shutdown(ctx) })
}
