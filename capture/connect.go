package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// InPlace reports whether the files that f has open, if any, still have their names.
func (f *File) InPlace() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.db == nil || (f.db.InPlace() && (f.state.Inode == 0 || f.state.Inode == stampOf(f.Path).Inode))
}

const (
	sqliteMagic         = "SQLite format 3\x00"
	databaseHeaderBytes = 100
)

// isReadable reports whether a database's header is in the clear. SQLCipher can leave
// just its first bytes so, which is enough for SQLite to open the file.
func isReadable(header []byte) bool {
	const newestSchemaFormat, lastEncoding = 4, 3
	return string(header[:16]) == sqliteMagic &&
		binary.BigEndian.Uint32(header[44:]) <= newestSchemaFormat && binary.BigEndian.Uint32(header[56:]) <= lastEncoding
}

// connect opens the file if it has data, and joins its WAL if it has one. With
// convert, a file in another journal mode gets one.
func (f *File) connect(convert bool) (hasData bool, err error) {
	if f.db != nil {
		return true, nil
	}
	if info, err := os.Stat(f.Path); errors.Is(err, os.ErrNotExist) || (err == nil && info.Size() == 0) {
		return false, nil
	}
	if err := f.dial(); err != nil {
		return false, err
	}
	// This also rolls back a first transaction that crashed.
	if err := f.conn.Recover(); err != nil {
		return false, err
	}
	if info, err := os.Stat(f.Path); err != nil || info.Size() == 0 {
		return false, err
	}
	header := make([]byte, databaseHeaderBytes)
	if err := f.conn.ReadAt(header, 0); err != nil {
		return false, err
	}
	if !isReadable(header) {
		return false, ErrNotDatabase
	}
	if header[19] != 2 {
		if !convert {
			return true, nil
		}
		if err := f.switchToWAL(); err != nil {
			return true, err
		}
	}
	pageSize := uint32(header[16])<<8 | uint32(header[17])<<16
	f.db, err = wal.Open(f.conn, f.Path+"-wal", pageSize)
	return true, err
}

func (f *File) dial() (err error) {
	if f.conn == nil {
		f.conn, err = f.Connect()
	}
	return err
}

func (f *File) switchToWAL() error {
	mode, err := f.conn.Query("PRAGMA journal_mode=WAL")
	if err == nil && mode != "wal" {
		err = fmt.Errorf("it stays in mode %q: put it on a local file system", mode)
	}
	if err != nil {
		return fmt.Errorf("switch the database to WAL mode: %w", err)
	}
	return f.conn.Recover()
}

func (f *File) disconnect() error {
	var err error
	if f.db != nil {
		err = f.db.Close()
	}
	if f.conn != nil {
		err = errors.Join(err, f.conn.Close())
	}
	f.db, f.conn = nil, nil
	return err
}
