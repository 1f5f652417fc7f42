package dirstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

const (
	// lockWait bounds the wait for a lock that is normally held for two system
	// calls. A blocking flock cannot be given up, so waiters poll.
	lockWait = 2 * time.Second
	lockPoll = time.Millisecond
)

// withCurrent runs change while no one else can replace or remove the file at
// path. It returns ErrNotFound if there is no file, and ErrCondition if etag is
// set and the file has another ETag.
func (s *dirStore) withCurrent(ctx context.Context, path, etag string, change func() error) error {
	deadline := time.Now().Add(s.lockWait)
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		if done, err := s.tryChange(path, etag, change); done || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("another process has kept the file locked for %v; it may be stopped", s.lockWait)
		}
		time.Sleep(lockPoll)
	}
}

func (s *dirStore) tryChange(path, etag string, change func() error) (done bool, err error) {
	// NFS grants an exclusive lock only on a file open for writing. Elsewhere
	// reading is enough, and is all we may do with another user's file.
	f, opened, err := s.openFile(path, os.O_RDWR)
	if errors.Is(err, fs.ErrPermission) {
		f, opened, err = s.openFile(path, os.O_RDONLY)
	}
	if err != nil {
		return false, err
	}
	defer f.Close()

	// Files do not change, so the ETag can be compared before the lock is taken.
	if etag != "" {
		if current, err := etagOf(f, opened); err != nil {
			return false, err
		} else if current != etag {
			return false, store.ErrCondition
		}
	}

	fd := int(f.Fd())
	if err := syscall.Flock(fd, syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) || errors.Is(err, syscall.EINTR) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("lock: %w", err)
	}
	// Closing the file is not enough: a child forked meanwhile would keep the lock.
	defer func() { _ = syscall.Flock(fd, syscall.LOCK_UN) }()

	// The open descriptor keeps the inode number from being reused.
	named, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && !os.SameFile(opened, named)) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, change()
}
