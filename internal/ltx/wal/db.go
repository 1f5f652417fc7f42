package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/walrust-go/walrust/internal/sys/backoff"
)

// Handle is a database file opened through SQLite's VFS. Any other descriptor
// would drop the process's locks when it closed.
type Handle interface {
	Memory
	// ReadAt fills p, with zeros past the end of the file.
	ReadAt(p []byte, offset int64) error
	Size() (int64, error)
	// Lock tries one wal-index lock, and returns false if another connection holds it.
	Lock(slot int, exclusive bool) (bool, error)
	Unlock(slot int, exclusive bool)
	// Recover has SQLite rebuild the wal-index if it needs that.
	Recover() error
}

const (
	writeSlot      = 0
	readSlot0      = 3
	readerCount    = 5
	unusedReadMark = 0xffffffff

	fileHeaderBytes  = 32
	frameHeaderBytes = 24

	// lockWait bounds each wait for a wal-index lock.
	lockWait = 2 * time.Second
)

var lockBackoff = backoff.Policy{First: 20 * time.Microsecond, Max: 5 * time.Millisecond}

// ErrBusy says that another connection kept a lock for longer than lockWait.
var ErrBusy = errors.New("another connection holds the database's write lock: end its transaction")

// DB is a database in WAL mode. It serves one goroutine at a time.
type DB struct {
	handle   Handle
	index    *Index
	log      *os.File    // SQLite takes no locks on the WAL file itself
	opened   os.FileInfo // of log, as Open found it
	pageSize uint32
	frame    []byte // a buffer for one frame
	// noBlankFrames says that RepairChecksums has succeeded, and no read has met a blank frame since.
	noBlankFrames bool
	checked       Cursor // how far RepairChecksums has looked
	ownCommits    uint32 // made by Write

	// These are the handle's locks on the read marks.
	pinned int // the mark of the Read in progress, or 0
	hold   hold
	paused [readerCount]lockState
}

// Open joins a database whose WAL another connection keeps in place.
func Open(handle Handle, walPath string, pageSize uint32) (*DB, error) {
	log, err := os.OpenFile(walPath, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	opened, err := log.Stat()
	if err != nil {
		return nil, errors.Join(err, log.Close())
	}
	return &DB{handle: handle, index: NewIndex(handle), log: log, opened: opened, pageSize: pageSize,
		frame: make([]byte, frameHeaderBytes+pageSize)}, nil
}

// InPlace reports whether the WAL's path still names the file that Open found.
func (db *DB) InPlace() bool {
	now, err := os.Stat(db.log.Name())
	return err == nil && os.SameFile(now, db.opened)
}

// Close ends any hold, and closes the WAL file. The handle stays the caller's.
func (db *DB) Close() error {
	db.Release()
	return db.log.Close()
}

// PageSize is fixed while a database is in WAL mode.
func (db *DB) PageSize() uint32 { return db.pageSize }

func (db *DB) frameOffset(frame uint32) int64 {
	return fileHeaderBytes + int64(frame-1)*int64(frameHeaderBytes+db.pageSize)
}

// retryWhileBusy repeats try until it succeeds, fails, or lockWait has passed.
func retryWhileBusy(try func() (bool, error)) error {
	start := time.Now()
	for retries := 0; time.Since(start) < lockWait; retries++ {
		if done, err := try(); done || err != nil {
			return err
		}
		time.Sleep(lockBackoff.Pause(retries))
	}
	return ErrBusy
}

// Header returns what the last commit published. It must not be called under
// the write lock, which recovery needs.
func (db *DB) Header() (h Header, err error) {
	tries := 0
	err = retryWhileBusy(func() (bool, error) {
		h, err = db.index.Header()
		if !errors.Is(err, ErrHeaderUnreadable) {
			return true, err
		}
		tries++
		if tries%8 == 0 {
			return false, db.handle.Recover()
		}
		return false, nil
	})
	return h, err
}

// View is the database as of one commit.
type View struct {
	Header
	db *DB
}

func (db *DB) view(h Header) (View, error) {
	h.PageSize = db.pageSize
	if h.Frame == 0 {
		size, err := db.handle.Size()
		if err != nil {
			return View{}, err
		}
		h.PageCount = uint32((size + int64(db.pageSize) - 1) / int64(db.pageSize))
	}
	return View{Header: h, db: db}, nil
}

// ReadPage fills page with the content of page pgno.
func (v View) ReadPage(pgno uint32, page []byte) error {
	frame, err := v.db.index.find(pgno, v.Frame)
	if err != nil {
		return err
	}
	if frame == 0 {
		return v.db.handle.ReadAt(page, int64(pgno-1)*int64(v.PageSize))
	}
	return v.readFrame(frame, pgno, page)
}

func (v View) readFrame(frame, pgno uint32, page []byte) error {
	b := v.db.frame
	if _, err := v.db.log.ReadAt(b, v.db.frameOffset(frame)); err != nil {
		return fmt.Errorf("read frame %d of %s: %w", frame, v.db.log.Name(), err)
	}
	blank := isBlank(b)
	v.db.noBlankFrames = v.db.noBlankFrames && !blank
	if binary.BigEndian.Uint32(b) != pgno || (binary.BigEndian.Uint64(b[8:]) != v.Salt && !blank) {
		return fmt.Errorf("frame %d of %s is not the one that its index names: restart the application", frame, v.db.log.Name())
	}
	copy(page, b[frameHeaderBytes:])
	return nil
}

// EachPgno visits the page number of each frame after from.
func (v View) EachPgno(from uint32, visit func(pgno uint32)) error {
	return v.db.index.EachPgno(from, v.Frame, visit)
}

// CountCommits counts the transactions in the frames after from. It does not
// count a commit frame that SQLite repeated as padding, and so may count too few.
func (v View) CountCommits(from uint32) (uint64, error) {
	var count uint64
	var head, previous [8]byte // the page number and, in a commit frame, the database's size
	for frame := from + 1; frame <= v.Frame; frame++ {
		if _, err := v.db.log.ReadAt(head[:], v.db.frameOffset(frame)); err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		if native.Uint32(head[4:]) != 0 && (head != previous || !v.repeats(frame)) {
			count++
		}
		previous = head
	}
	return count, nil
}

// repeats reports whether a frame holds the same page as the one before it.
func (v View) repeats(frame uint32) bool {
	size := int(frameHeaderBytes + v.PageSize)
	both := make([]byte, 2*size)
	_, err := v.db.log.ReadAt(both, v.db.frameOffset(frame-1))
	return err != nil || string(both[frameHeaderBytes:size]) == string(both[size+frameHeaderBytes:])
}

// Read calls use with the latest commit. Until use returns, no checkpoint passes
// that commit and the WAL does not restart. Writers go on.
func (db *DB) Read(use func(View) error) error {
	return db.ReadCounted(func() uint64 { return 0 }, func(v View, _ uint64) error { return use(v) })
}

// ReadCounted is Read with a count of commits, which writers raise before they release
// the write lock. The view holds the count that use is given, or one commit more.
func (db *DB) ReadCounted(commits func() uint64, use func(View, uint64) error) error {
	var slot int
	if err := retryWhileBusy(func() (ok bool, err error) {
		slot, err = db.pin()
		return slot != 0, err
	}); err != nil {
		return err
	}
	db.pinned = slot - readSlot0
	defer func() {
		db.handle.Unlock(slot, false)
		db.pinned = 0
	}()
	// The header is read under the lock, so the read mark is at or before it.
	var h Header
	var count uint64
	if err := retryWhileBusy(func() (steady bool, err error) {
		count = commits()
		h, err = db.Header()
		return commits() == count, err
	}); err != nil {
		return err
	}
	v, err := db.view(h)
	if err != nil {
		return err
	}
	return use(v, count)
}

// pin takes a shared lock on a read mark in use, and returns its slot or 0.
// It avoids mark 0, which lets the WAL restart. It first tries to set a mark to the
// latest frame, and then to share a mark as it is.
func (db *DB) pin() (int, error) {
	if _, err := db.Header(); err != nil {
		return 0, err
	}
	for _, claim := range []bool{true, false} {
		for reader := 1; reader < readerCount; reader++ {
			if db.owns(reader) {
				continue
			}
			slot, mark := readSlot0+reader, db.readMark(reader)
			if claim {
				if ok, err := db.handle.Lock(slot, true); err != nil {
					return 0, err
				} else if !ok {
					continue
				}
				if h, err := db.index.Header(); err == nil {
					mark.Store(h.Frame)
				}
				db.handle.Unlock(slot, true)
			}
			if ok, err := db.handle.Lock(slot, false); err != nil {
				return 0, err
			} else if ok && mark.Load() != unusedReadMark {
				return slot, nil
			} else if ok {
				db.handle.Unlock(slot, false)
			}
		}
	}
	return 0, nil
}

// HasReaders reports whether any connection is in a transaction, except on the hold's own read mark.
func (db *DB) HasReaders() bool {
	for slot := readSlot0; slot < readSlot0+readerCount; slot++ {
		if db.owns(slot - readSlot0) {
			continue
		}
		if ok, _ := db.handle.Lock(slot, true); !ok {
			return true
		}
		db.handle.Unlock(slot, true)
	}
	return false
}

// IfIdle calls f under the write lock, unless a writer holds that lock.
func (db *DB) IfIdle(f func()) {
	if ok, _ := db.handle.Lock(writeSlot, true); ok {
		defer db.handle.Unlock(writeSlot, true)
		f()
	}
}
