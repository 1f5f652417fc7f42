package cext

/*
#cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter
#cgo LDFLAGS: -ldl
#include <stdlib.h>
#include "file.h"
#include "host.h"
#include "sqlite_abi.h"
*/
import "C"

import (
	"errors"
	"os"
	"runtime/cgo"
	"time"
	"unsafe"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// guard runs f for a caller in C. It returns failure if f fails or panics, since no panic may
// unwind into C. It reports a panic; f reports its own errors.
func guard(failure C.int, f func() error) C.int {
	finished := false
	err := report.Guard(func() error {
		err := f()
		finished = true
		return err
	})
	if !finished {
		report.Errorf("%v", err)
	}
	if err != nil {
		return failure
	}
	return C.SQ_OK
}

// connection is what the shim asks of Go for one of SQLite's connections.
type connection interface {
	AwaitCommit(serial, rewinds uint64) error
	AwaitDurableRead() error
	ExpectToLead() (claimIn time.Duration, expected bool)
	Pragma(name, argument string, at node.ConnState) (string, error)
	Close(lastCommit uint64)
}

func connectionOf(handle C.uintptr_t) connection { return cgo.Handle(handle).Value().(connection) }

// reportingConn reports why a wait failed, since SQLite passes on only a code.
type reportingConn struct{ *node.Conn }

func (c reportingConn) AwaitCommit(serial, rewinds uint64) error {
	err := c.Conn.AwaitCommit(serial, rewinds)
	if err != nil {
		report.Errorf("%s: outcome unknown for a commit: %v", c.DB.Path, err)
	}
	return err
}

func (c reportingConn) AwaitDurableRead() error {
	err := c.Conn.AwaitDurableRead()
	if err != nil {
		report.Errorf("%s: %v", c.DB.Path, err)
	}
	return err
}

var durabilities = map[config.Durability]C.int{config.Async: C.WR_ASYNC, config.Fsync: C.WR_FSYNC,
	config.Bucket: C.WR_REMOTE, config.Quorum: C.WR_REMOTE, config.All: C.WR_REMOTE}

// walrustCheck returns what is wrong with the options given to walrust_register, or nil. C frees the result.
//
//export walrustCheck
func walrustCheck(path, registered *C.char) (problem *C.char) {
	err := report.Guard(func() error {
		setUpProcess()
		_, err := config.Parse(C.GoString(path), C.GoString(registered), nil, os.Getenv)
		return err
	})
	if err != nil {
		return C.CString("walrust: " + err.Error())
	}
	return nil
}

// walrustOpen opens the database on its node, and fills in binding. registered holds the options
// from walrust_register, or is nil. create says that SQLite is about to create a missing file.
//
//export walrustOpen
func walrustOpen(name, registered *C.char, create C.int, binding *C.wr_binding) C.int {
	return guard(C.SQ_CANTOPEN, func() error {
		path := C.GoString(name)
		if s := scratchOf(path); s != nil {
			return s.bind(path, binding)
		}
		setUpProcess()
		options, err := config.Parse(path, C.GoString(registered), uriParams(name), os.Getenv)
		if err == nil {
			err = checkSQLite(path)
		}
		if err != nil {
			report.Errorf("%s: %v", path, err)
			return err
		}
		conn, err := node.Open(path, options, newShim)
		if err != nil {
			return err
		}
		if create != 0 && os.Geteuid() == 0 {
			_ = sidefile.CreateDatabase(path) // SQLite tries next, and reports its own failure
		}
		if options.Durability == config.Fsync {
			conn.DB.Control.Fsyncs.Store(1)
		}
		*binding = C.wr_binding{database: conn.DB.Shim.(shim).database, handle: C.uintptr_t(cgo.NewHandle(reportingConn{conn})),
			durability: durabilities[options.Durability], durable_reads: boolean(options.DurableReads)}
		return nil
	})
}

//export walrustClose
func walrustClose(handle C.uintptr_t, lastCommit C.uint64_t) {
	guard(C.SQ_ERROR, func() error {
		defer cgo.Handle(handle).Delete()
		connectionOf(handle).Close(uint64(lastCommit))
		return nil
	})
}

//export walrustAwaitCommit
func walrustAwaitCommit(handle C.uintptr_t, serial, rewinds C.uint64_t) C.int {
	return guard(C.SQ_IOERR_FSYNC, func() error { return connectionOf(handle).AwaitCommit(uint64(serial), uint64(rewinds)) })
}

//export walrustAwaitRead
func walrustAwaitRead(handle C.uintptr_t) C.int {
	return guard(C.SQ_IOERR_RDLOCK, func() error { return connectionOf(handle).AwaitDurableRead() })
}

// walrustExpectToLead returns the nanoseconds until the node claims the lease, 0 if it is past
// that, or -1 if the gate is not about to open.
//
//export walrustExpectToLead
func walrustExpectToLead(handle C.uintptr_t) C.int64_t {
	answer := C.int64_t(-1)
	guard(C.SQ_ERROR, func() error {
		if claimIn, expected := connectionOf(handle).ExpectToLead(); expected {
			answer = C.int64_t(claimIn)
		}
		return nil
	})
	return answer
}

// walrustPragma answers a pragma, or returns SQ_NOTFOUND to leave it to SQLite. stale is set for a
// durable reader whose snapshot dates from another epoch. SQLite frees the result.
//
//export walrustPragma
func walrustPragma(f *C.wr_file, name, argument *C.char, stale C.int, result **C.char) C.int {
	var text string
	err := report.Guard(func() (err error) {
		text, err = connectionOf(f.binding.handle).Pragma(C.GoString(name), C.GoString(argument), node.ConnState{
			InWAL: f.index != nil, Stale: stale != 0, Serial: uint64(f.last_commit), Rewinds: uint64(f.last_commit_rewinds)})
		return err
	})
	code := C.int(C.SQ_ERROR)
	switch {
	case errors.Is(err, node.ErrNotOurs):
		return C.SQ_NOTFOUND
	case err == nil:
		code = C.SQ_OK
	case errors.Is(err, node.ErrTimeout):
		code = C.SQ_BUSY
	case errors.Is(err, node.ErrLost):
		code = C.SQ_ABORT
	}
	if err != nil {
		text = "walrust: " + err.Error()
	}
	withCString(text, func(s *C.char) { *result = C.wr_sqlite_string(s) })
	return code
}

// walrustRestarted records a restart of the WAL for capture. The caller holds the write lock.
//
//export walrustRestarted
func walrustRestarted(f *C.wr_file, oldSalt C.uint64_t, oldFrames C.uint32_t, newSalt C.uint64_t) {
	// A failure here loses no commit. It costs a scan of the file, or a rescue after a power cut.
	guard(C.SQ_ERROR, func() error {
		path, control := C.GoString(f.name), (*shm.Database)(unsafe.Pointer(f.binding.database.control))
		old := wal.Cursor{Salt: uint64(oldSalt), Frame: uint32(oldFrames)}
		err := sidefile.Restarted(path, rawFile{f.real}, old, uint64(newSalt), control.Commits.Load())
		if f.checkpointing != 0 || old.Frame == 0 { // the new salt cannot be traced back to the old one
			err = errors.Join(err, sidefile.RaiseFloor(path, control))
		}
		return err
	})
}

//export walrustReport
func walrustReport(message *C.char) { report.Errorf("%s", C.GoString(message)) }

// walrustLastError returns a text that C frees.
//
//export walrustLastError
func walrustLastError() *C.char { return C.CString(report.Last()) }

func uriParams(name *C.char) (params []config.Param) {
	for key := C.wr_uri_key(name, 0); key != nil; key = C.wr_uri_key(name, C.int(len(params))) {
		params = append(params, config.Param{Name: C.GoString(key), Value: C.GoString(C.wr_uri_value(key))})
	}
	return params
}

func boolean(b bool) C.int {
	if b {
		return 1
	}
	return 0
}

func withCString(text string, use func(*C.char)) {
	s := C.CString(text)
	defer C.free(unsafe.Pointer(s))
	use(s)
}
