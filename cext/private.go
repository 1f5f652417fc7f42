package cext

// #include "control.h"
// #include "database.h"
// #include "private.h"
// #include "sqlite_abi.h"
// #include "sqlite_calls.h"
import "C"

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// These fail the build, on any processor, if a late field of a mirror in control.h has another
// offset than in Go. TestSharedMemoryMatchesGo checks the offset and the type of every field.
var (
	_ = [1]struct{}{}[unsafe.Offsetof(shm.Node{}.Commit)-unsafe.Offsetof(C.wr_node_control{}.commit_sequence)]
	_ = [1]struct{}{}[unsafe.Offsetof(shm.Database{}.Lag)-unsafe.Offsetof(C.wr_database_control{}.lag)]
)

// shim implements node.Shim.
type shim struct{ database *C.wr_database }

func newShim(d *node.Database) node.Shim { return shimOn(d.Path, d.Node.Control, d.Control) }

// shimOn takes control blocks that lie outside Go's heap, so that C may keep pointers to them.
func shimOn(path string, nodeControl *shm.Node, database *shm.Database) shim {
	nodeAddress, databaseAddress := C.uintptr_t(uintptr(unsafe.Pointer(nodeControl))), C.uintptr_t(uintptr(unsafe.Pointer(database)))
	var p shim
	withCString(path, func(path *C.char) { p.database = C.wr_new_database(path, nodeAddress, databaseAddress) })
	if p.database == nil {
		panic("out of memory") // guard makes this a failed open
	}
	return p
}

func (p shim) Stop() { C.wr_stop(p.database) }

func (p shim) Connect() (capture.Conn, error) {
	if code := C.wr_private_open(p.database); code != C.SQ_OK {
		C.wr_private_close(p.database)
		return nil, fmt.Errorf("SQLite cannot open it for writing (code %d): check the permissions of the file and its directory", code)
	}
	return &privateConn{rawFile{p.database.private_file}, p.database}, nil
}

// privateConn implements capture.Conn.
type privateConn struct {
	rawFile
	database *C.wr_database
}

func (p *privateConn) Close() error { return sqliteError("close", C.wr_private_close(p.database)) }

func (p *privateConn) Recover() error {
	_, err := p.Query("PRAGMA busy_timeout=2000; PRAGMA schema_version")
	return err
}

// query returns the last row of a script, or SQLite's message, with its result code.
func query(db *C.sq_connection, sql string) (text string, code C.int) {
	var row [256]C.char
	withCString(sql, func(s *C.char) { code = C.wr_query(db, s, &row[0], C.int(len(row))) })
	return C.GoString(&row[0]), code
}

func (p *privateConn) Query(sql string) (string, error) {
	text, code := query(p.database.private_db, sql)
	switch code & 0xff {
	case C.SQ_OK:
		return text, nil
	case C.SQ_BUSY, C.SQ_LOCKED:
		return "", wal.ErrBusy
	case C.SQ_NOTADB, C.SQ_CORRUPT:
		return "", fmt.Errorf("%w (%s)", capture.ErrNotDatabase, text)
	}
	return "", errors.New(text)
}

// rawFile is a database file of the default VFS. I/O through it keeps the process's locks, which
// closing a descriptor of our own would drop.
type rawFile struct{ file *C.sq_file }

func sqliteError(operation string, code C.int) error {
	if code == C.SQ_OK {
		return nil
	}
	return fmt.Errorf("%s the database: SQLite error %d", operation, code)
}

func (f rawFile) ReadAt(p []byte, offset int64) error {
	code := C.wr_file_read(f.file, unsafe.Pointer(&p[0]), C.int(len(p)), C.sq_int64(offset))
	if code == C.SQ_IOERR_SHORT_READ {
		return nil
	}
	return sqliteError("read", code)
}

func (f rawFile) Size() (int64, error) {
	var size C.sq_int64
	code := C.wr_file_size(f.file, &size)
	return int64(size), sqliteError("measure", code)
}

func (f rawFile) Segment(n int, extend bool) ([]byte, error) {
	var memory unsafe.Pointer
	if err := sqliteError("map", C.wr_file_map(f.file, C.int(n), wal.SegmentBytes, boolean(extend), &memory)); err != nil {
		return nil, err
	}
	if memory == nil {
		return nil, fmt.Errorf("segment %d is missing", n)
	}
	return unsafe.Slice((*byte)(memory), wal.SegmentBytes), nil
}

func lockKind(exclusive bool) C.int {
	if exclusive {
		return C.SQ_SHM_EXCLUSIVE
	}
	return C.SQ_SHM_SHARED
}

func (f rawFile) Lock(slot int, exclusive bool) (bool, error) {
	code := C.wr_file_lock(f.file, C.int(slot), C.SQ_SHM_LOCK|lockKind(exclusive))
	if code&0xff == C.SQ_BUSY {
		return false, nil
	}
	return code == C.SQ_OK, sqliteError("lock", code)
}

func (f rawFile) Unlock(slot int, exclusive bool) {
	C.wr_file_lock(f.file, C.int(slot), C.SQ_SHM_UNLOCK|lockKind(exclusive))
}
