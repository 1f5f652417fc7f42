package restore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

const (
	// lockWait bounds the wait for a lock that is normally held for a few syncs. A blocking
	// flock cannot be given up, so waiters poll.
	lockWait = time.Minute
	lockPoll = 5 * time.Millisecond
)

var errNoLocks = errors.New("the file system has no locks")

// lockPath names the file whose flock orders the restores to path. The file exists only
// while the lock is held, or after a crash. The database cannot serve: it may not exist, and
// closing it would drop the process's SQLite locks. Nor can the directory, which the caller
// may have locked with flock(1).
func lockPath(path string) string {
	dir, name := filepath.Split(path)
	return dir + "." + name + ".restoring"
}

// withLock runs do while no other restore to path, in any process, holds the lock. It returns
// errNoLocks, and does not run do, if the file system cannot lock.
func withLock(ctx context.Context, path string, do func() error) error {
	name := lockPath(path)
	deadline := time.Now().Add(lockWait)
	for {
		if done, err := tryWithLock(name, do); done || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("another restore has kept %s locked for %v; it may be stopped", name, lockWait)
		}
		if err := (clock.System{}).Sleep(ctx, lockPoll); err != nil {
			return err
		}
	}
}

func tryWithLock(name string, do func() error) (done bool, err error) {
	// NFS grants an exclusive lock only on a file open for writing. Elsewhere reading is
	// enough, and is all that another user's file may allow.
	file, err := durable.OpenFile(name, os.O_RDWR|os.O_CREATE)
	if errors.Is(err, fs.ErrPermission) {
		file, err = durable.OpenFile(name, os.O_RDONLY|os.O_CREATE)
	}
	if err != nil {
		return false, fmt.Errorf("lock against other restores: %w", err)
	}
	defer file.Close()

	fd := int(file.Fd())
	err = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
	switch {
	case errors.Is(err, unix.EWOULDBLOCK), errors.Is(err, unix.EINTR):
		return false, nil
	case errors.Is(err, unix.ENOLCK), errors.Is(err, errors.ErrUnsupported):
		_ = os.Remove(name)
		return false, errNoLocks
	case err != nil:
		return false, fmt.Errorf("lock %s: %w", name, err)
	}
	// Closing the file is not enough: a child forked meanwhile would keep the lock.
	defer func() { _ = unix.Flock(fd, unix.LOCK_UN) }()

	// The last holder removes the file before it unlocks, and a removed file excludes nobody.
	opened, err := file.Stat()
	var named fs.FileInfo
	if err == nil {
		named, err = os.Lstat(name)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESTALE) || (err == nil && !os.SameFile(opened, named)) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer os.Remove(name)
	return true, do()
}
