// Package sqlite is a thin binding to the SQLite that go-sqlite3 links, with the walrust VFS.
// Packages session and nodeview call it.
//
// A server cannot use go-sqlite3's own interface. That driver rewrites the values of DATETIME
// and BOOLEAN columns, hides where a statement ends and what its parameters are called, and
// can report a cancellation after a commit.
package sqlite

/*
#cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter
#include <stdlib.h>
#include "sqlite.h"
*/
import "C"

import (
	"context"
	"runtime/cgo"
	"time"
	"unsafe"

	_ "github.com/walrust-go/walrust/vfs" // links SQLite and registers the VFS
)

// Conn is a connection, for one goroutine at a time.
type Conn struct {
	db         *C.sqlite3
	authorizer cgo.Handle
}

// https://sqlite.org/c3ref/c_open_autoproxy.html
const openReadOnly, openReadWrite, openCreate, openURI = 0x1, 0x2, 0x4, 0x40

// Open opens a file: URI.
func Open(uri string, readOnly bool) (*Conn, error) {
	name := C.CString(uri)
	defer C.free(unsafe.Pointer(name))
	flags := C.int(openURI | openReadWrite | openCreate)
	if readOnly {
		flags = openURI | openReadOnly
	}
	var db *C.sqlite3
	code := C.sqlite3_open_v2(name, &db, flags, nil)
	c := &Conn{db: db}
	if err := c.check(code); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close rolls back and closes the connection.
func (c *Conn) Close() {
	C.sqlite3_close_v2(c.db)
	c.db = nil
	if c.authorizer != 0 {
		c.authorizer.Delete()
		c.authorizer = 0
	}
}

func (c *Conn) check(code C.int) error {
	if code == 0 {
		return nil
	}
	return &Error{Code: Code(C.sqlite3_extended_errcode(c.db)), Message: C.GoString(C.sqlite3_errmsg(c.db))}
}

// LimitMemory bounds what SQLite allocates in the whole process.
func LimitMemory(bytes int64) { C.sqlite3_hard_heap_limit64(C.longlong(bytes)) }

// Defend turns off the features by which SQL can corrupt a file.
func (c *Conn) Defend() error { return c.check(C.wrs_defend(c.db)) }

// SetBusyTimeout bounds the wait for the write lock.
func (c *Conn) SetBusyTimeout(d time.Duration) { C.sqlite3_busy_timeout(c.db, C.int(d.Milliseconds())) }

// DropFunction removes a SQL function that an extension added.
func (c *Conn) DropFunction(name string, arguments int) error {
	const utf8 = 1
	text := C.CString(name)
	defer C.free(unsafe.Pointer(text))
	return c.check(C.sqlite3_create_function(c.db, text, C.int(arguments), utf8, nil, nil, nil, nil))
}

// RefreshSchema drops the cached schema if the file's schema has changed. SQLite compares the
// two when a name does not resolve. A real query would compare them too, but would start the
// snapshot of a deferred transaction, whose first write could then not wait for the lock.
func (c *Conn) RefreshSchema() {
	_ = c.Exec("SELECT no_such_column FROM main.sqlite_schema") // fails to compile, as it must
}

// InTransaction reports whether a BEGIN is in force.
func (c *Conn) InTransaction() bool { return C.sqlite3_get_autocommit(c.db) == 0 }

// Changes counts the rows that the last INSERT, UPDATE or DELETE changed.
func (c *Conn) Changes() int64 { return int64(C.sqlite3_changes64(c.db)) }

// TotalChanges counts the rows that the connection has ever changed.
func (c *Conn) TotalChanges() int64 { return int64(C.sqlite3_total_changes64(c.db)) }

// LastInsertID is last_insert_rowid().
func (c *Conn) LastInsertID() int64 { return int64(C.sqlite3_last_insert_rowid(c.db)) }

// ForgetLastInsertID sets last_insert_rowid() to 0.
func (c *Conn) ForgetLastInsertID() { C.sqlite3_set_last_insert_rowid(c.db, 0) }

// Interrupt fails the next step of the statement in progress. If that statement
// writes, its whole transaction is rolled back.
func (c *Conn) Interrupt() { C.sqlite3_interrupt(c.db) }

// interruptInterval is how often an interrupt is repeated. SQLite forgets one that comes
// between statements.
const interruptInterval = 5 * time.Millisecond

// InterruptOn interrupts statements from the end of ctx until stop returns.
func (c *Conn) InterruptOn(ctx context.Context) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		defer close(stopped)
		for {
			c.Interrupt()
			select {
			case <-stopping:
				return
			case <-time.After(interruptInterval):
			}
		}
	})
	return func() {
		if !prevent() {
			close(stopping)
			<-stopped
		}
	}
}

// Query runs one statement to its end, and returns its rows.
func (c *Conn) Query(sql string, args ...any) (rows [][]any, err error) {
	stmt, _, err := c.Prepare(sql)
	if stmt == nil {
		return nil, err
	}
	defer stmt.Close()
	for i, arg := range args {
		if err := stmt.Bind(i, arg); err != nil {
			return nil, err
		}
	}
	for {
		if more, err := stmt.Step(); !more {
			return rows, err
		}
		row := make([]any, stmt.ColumnCount())
		for i := range row {
			row[i] = stmt.Value(i)
		}
		rows = append(rows, row)
	}
}

// Exec runs one statement to its end.
func (c *Conn) Exec(sql string, args ...any) error {
	_, err := c.Query(sql, args...)
	return err
}
