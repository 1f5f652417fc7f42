package monitor

import (
	"database/sql/driver"
	"errors"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// busyRetry is the pause between tries for a lock. SQLite's own busy handler backs off to
	// 100 ms, and would seldom find a gap between a busy writer's transactions.
	busyRetry = time.Millisecond
	// failureRetry is the pause after any other failure.
	failureRetry = 100 * time.Millisecond
)

// writeLocks keeps the command from writing, by an empty write transaction on each file.
// Its goroutines last as long as the process.
type writeLocks struct {
	wanted atomic.Bool
	wakes  []chan struct{} // one for each file
}

func startWriteLocks(files []string) *writeLocks {
	l := &writeLocks{}
	for _, file := range files {
		wake := make(chan struct{}, 1)
		l.wakes = append(l.wakes, wake)
		go l.keep(&writeLock{path: file}, wake)
	}
	return l
}

// set has the locks taken or released. It does not wait, since a transaction in progress keeps
// its lock for as long as it likes.
func (l *writeLocks) set(wanted bool) {
	before := l.wanted.Swap(wanted)
	if before == wanted {
		return
	}
	for _, wake := range l.wakes {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
}

func (l *writeLocks) keep(lock *writeLock, wake <-chan struct{}) {
	var failure report.Once
	for range wake {
		for l.wanted.Load() && !lock.held {
			err := lock.try()
			if cause, ok := errors.AsType[sqlite3.Error](err); ok && cause.Code == sqlite3.ErrBusy {
				time.Sleep(busyRetry)
			} else if err != nil {
				failure.Set("take the write lock of "+lock.path, err)
				time.Sleep(failureRetry)
			}
		}
		if !l.wanted.Load() {
			failure.Set("release the write lock of "+lock.path, lock.release())
		}
	}
}

// writeLock is the write lock of one file.
type writeLock struct {
	path string
	conn driver.Conn // open from the first try until the release
	held bool
}

func (l *writeLock) try() (err error) {
	if l.conn == nil {
		uri := url.URL{Scheme: "file", Path: l.path, RawQuery: "mode=rw&_busy_timeout=0"}
		l.conn, err = (&sqlite3.SQLiteDriver{}).Open(uri.String())
		if err != nil {
			return err
		}
	}
	_, err = l.conn.(*sqlite3.SQLiteConn).Exec("BEGIN IMMEDIATE", nil)
	l.held = err == nil
	return err
}

func (l *writeLock) release() error {
	conn := l.conn
	if conn == nil {
		return nil
	}
	l.conn, l.held = nil, false
	return conn.Close() // which rolls back
}
