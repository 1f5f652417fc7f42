package cext

// #include <stdlib.h>
// #include "file.h"
// #include "host.h"
// #include "open_files.h"
// #include "sqlite_abi.h"
// #include "sqlite_calls.h"
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/cgo"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/walrust-go/walrust/cext/internal/selftest"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

var (
	selfTest struct {
		sync.Mutex // held while the self-test runs; guards passed
		passed     bool
		thread     atomic.Int64 // the thread that is running the self-test, or 0
	}
	// underTest is set while the self-test runs, whose own opens must not wait for it.
	underTest atomic.Pointer[scratch]
)

// checkSQLite runs the self-test, until it has passed once. A directory that is missing or
// full says nothing about SQLite, so the next is tried. /dev/shm comes first, because syncs are free there.
func checkSQLite(databasePath string) error {
	if thread := selfTest.thread.Load(); thread != 0 && thread == int64(syscall.Gettid()) {
		return errors.New("an automatic extension opened it while walrust was testing SQLite on a scratch file: " +
			"open one database with walrust before you register that extension")
	}
	selfTest.Lock()
	defer selfTest.Unlock()
	if selfTest.passed {
		return nil
	}
	selfTest.thread.Store(int64(syscall.Gettid())) // a call from C keeps to its thread
	defer selfTest.thread.Store(0)
	var failure, noDirectory error
	for _, parent := range []string{"/dev/shm", os.TempDir(), filepath.Dir(databasePath)} {
		ran, err := runSelfTest(parent)
		switch {
		case err == nil:
			selfTest.passed = true
			return nil
		case ran:
			failure = cmp.Or(failure, err)
		default:
			noDirectory = err
		}
	}
	if failure == nil {
		return fmt.Errorf("walrust needs a writable directory for its self-test: set TMPDIR to one: %w", noDirectory)
	}
	if selftest.LacksResources(failure) {
		return fmt.Errorf("the self-test of SQLite %s could not use its scratch files, so nothing was opened. Check the limits on "+
			"open files and file size (ulimit -n, ulimit -f), the free space, and any VFS shim: %w", C.GoString(C.wr_sqlite_version()), failure)
	}
	return fmt.Errorf("SQLite %s fails the self-test, so nothing was opened: %w. Use another build of SQLite or a newer walrust, "+
		"with no VFS shim that changes files", C.GoString(C.wr_sqlite_version()), failure)
}

// runSelfTest runs the self-test in a new directory under parent. ran is false if it could not start.
func runSelfTest(parent string) (ran bool, err error) {
	type controlBlocks struct {
		node     shm.Node
		database shm.Database
	}
	memory := (*controlBlocks)(C.calloc(1, C.size_t(unsafe.Sizeof(controlBlocks{}))))
	if memory == nil {
		return false, errors.New("out of memory")
	}
	defer C.free(unsafe.Pointer(memory))
	test, err := selftest.New(parent, &memory.node, &memory.database)
	if err != nil {
		return false, err
	}
	s := &scratch{test, shimOn(test.Path, &memory.node, &memory.database)}
	underTest.Store(s)
	defer underTest.Store(nil)
	return true, test.Run(s)
}

// scratch implements selftest.Shim, and is the connection that the shim calls for its database.
type scratch struct {
	*selftest.Scratch
	shim
}

// scratchOf returns the self-test that a file belongs to, or nil.
func scratchOf(path string) *scratch {
	if s := underTest.Load(); s != nil && filepath.Dir(path) == filepath.Dir(s.Path) {
		return s
	}
	return nil
}

func (s *scratch) bind(path string, binding *C.wr_binding) error {
	if path != s.Path {
		return errors.New("an attached file was taken for a main database")
	}
	*binding = C.wr_binding{database: s.database, handle: C.uintptr_t(cgo.NewHandle(s)), durability: C.WR_REMOTE, durable_reads: 1}
	return nil
}

// Pragma answers as a node does, so that the host's automatic extensions cannot change the journal or locking mode.
func (s *scratch) Pragma(name, _ string, _ node.ConnState) (string, error) {
	name = strings.ToLower(name)
	switch {
	case strings.HasPrefix(name, "walrust_"):
		return selftest.PragmaAnswer, nil
	case name == "journal_mode":
		return "wal", nil
	case name == "locking_mode":
		return "normal", nil
	}
	return "", node.ErrNotOurs
}

func (s *scratch) ExpectToLead() (time.Duration, bool) { return 0, false }

func (s *scratch) Close(uint64) {}

func (s *scratch) Open() (selftest.Conn, error) {
	var db *C.sq_connection
	if code := C.wr_open_connection(s.database.path, &db); code != C.SQ_OK {
		C.wr_close_connection(db)
		return nil, selftest.Error{Code: int(code), Message: "cannot open " + s.Path}
	}
	C.wr_remove_authorizer(db) // an automatic extension may have set one
	return scratchConn{db}, nil
}

// scratchConn implements selftest.Conn.
type scratchConn struct{ db *C.sq_connection }

func (c scratchConn) Query(sql string) (string, error) {
	text, code := query(c.db, sql)
	if code != C.SQ_OK {
		return "", selftest.Error{Code: int(code & 0xff), Message: text}
	}
	return text, nil
}

func (c scratchConn) IsKnown() bool { return C.wr_knows_connection(c.db) != 0 }

func (c scratchConn) Close() error { return sqliteError("close", C.wr_close_connection(c.db)) }
