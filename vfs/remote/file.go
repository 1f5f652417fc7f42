package remote

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/psanford/sqlite3vfs"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/locate"
	reader "github.com/walrust-go/walrust/internal/query/remote"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// file is the database file of one connection. SQLite makes one call on it at a time.
// See https://sqlite.org/c3ref/io_methods.html.
//
// SQLite sees a database with a rollback journal, so it needs no shared memory, and a
// transaction lasts from its shared lock to its unlock.
type file struct {
	*registration
	conn          *reader.Conn
	inTransaction bool
}

var (
	_ sqlite3vfs.File           = (*file)(nil)
	_ sqlite3vfs.FileController = (*file)(nil)
)

const sectorBytes = 4096

// guard runs do. If do fails or panics, guard reports the cause and returns code, which
// must be one of sqlite3vfs's own errors: it turns any other, even wrapped, into SQLITE_ERROR.
func (f *file) guard(code error, do func() error) error {
	if cause := report.Guard(do); cause != nil {
		f.report(cause)
		return code
	}
	return nil
}

func (f *file) open(path string, params map[string]string) error {
	return f.guard(sqlite3vfs.CantOpenError, func() (err error) {
		options := f.options
		options.Name = filepath.Base(path)
		if err := errors.Join(checkParams(params), config.CheckKeyPart("name", options.Name)); err != nil {
			return fmt.Errorf("open %s: %w", options.Name, err)
		}
		f.conn, err = reader.Open(options)
		if errors.Is(err, reader.ErrNoLog) {
			return locate.NoDatabasef("%s has no database %s: check the replica and the file name, or for a local file write file:%s?vfs=unix",
				options.Replica, options.Name, path)
		}
		if err == nil {
			f.conn.Quiet = true
		}
		return err
	})
}

func (f *file) Close() error {
	return f.guard(sqlite3vfs.IOError, func() error {
		f.conn.Close()
		return nil
	})
}

// ReadAt returns io.EOF itself for a short read, which sqlite3vfs pads with zeros.
func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.guard(sqlite3vfs.IOErrorRead, func() (err error) {
		n, err = f.conn.Fill(p, offset)
		return f.conn.Describe(err)
	})
	if err == nil && n < len(p) {
		return n, io.EOF
	}
	return n, err
}

func (f *file) FileSize() (int64, error) { return f.conn.Size(), nil }

func (f *file) Lock(level sqlite3vfs.LockType) error {
	if level > sqlite3vfs.LockShared {
		return sqlite3vfs.ReadOnlyError
	}
	if f.inTransaction {
		return nil
	}
	err := f.guard(sqlite3vfs.IOError, func() error { return f.conn.Describe(f.conn.Begin()) })
	f.inTransaction = err == nil
	return err
}

func (f *file) Unlock(level sqlite3vfs.LockType) error {
	if level < sqlite3vfs.LockShared {
		f.inTransaction = false
	}
	return nil
}

// FileControl sees every pragma, and must leave SQLite's own to SQLite.
func (f *file) FileControl(_ int, pragma string, _ *string) (*string, error) {
	if !strings.HasPrefix(strings.ToLower(pragma), "walrust_") {
		return nil, sqlite3vfs.NotFoundError
	}
	var result string
	err := f.guard(sqlite3vfs.GenericError, func() (err error) {
		result, err = f.conn.Pragma(pragma, f.inTransaction)
		return f.conn.Describe(err)
	})
	return &result, err
}

// CheckReservedLock is asked only when a journal exists, and Access finds none.
func (f *file) CheckReservedLock() (bool, error) { return false, nil }

func (f *file) WriteAt([]byte, int64) (int, error) { return 0, sqlite3vfs.ReadOnlyError }
func (f *file) Truncate(int64) error               { return sqlite3vfs.ReadOnlyError }
func (f *file) Sync(sqlite3vfs.SyncType) error     { return nil }
func (f *file) SectorSize() int64                  { return sectorBytes }

func (f *file) DeviceCharacteristics() sqlite3vfs.DeviceCharacteristic { return 0 }
