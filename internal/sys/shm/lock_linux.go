package shm

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// LockFiles opens and closes the descriptors that carry a region's locks.
//
// The locks belong to the descriptor and not to the process, so that a program which copies
// its data directory does not drop them. A forked child would keep them alive, so a host that
// can fork replaces these functions with ones that close the descriptor in the child.
var LockFiles = struct {
	Open  func(path string) (fd int, err error)
	Close func(fd int) error
}{
	Open:  func(path string) (int, error) { return unix.Open(path, os.O_RDWR|unix.O_CLOEXEC, 0) },
	Close: unix.Close,
}

// lock takes, changes or drops the lock of a flag. It never waits.
func (r *Region[T]) lock(flag Flag, kind int16) error {
	return unix.FcntlFlock(uintptr(r.lockFD), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: int64(flag), Len: 1})
}

// Hold raises an exclusive flag on a descriptor of its own, which a child can inherit. The flag
// falls when the last copy is closed. Hold returns nil if the flag is up already.
func (r *Region[T]) Hold(flag Flag) (*os.File, error) {
	file, err := os.OpenFile(r.path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	err = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart, Start: int64(flag), Len: 1})
	switch {
	case err == nil:
		return file, nil
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EACCES):
		return nil, file.Close()
	}
	return nil, errors.Join(err, file.Close())
}

func (r *Region[T]) heldElsewhere(flag Flag) bool {
	probe := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart, Start: int64(flag), Len: 1}
	return unix.FcntlFlock(uintptr(r.lockFD), unix.F_OFD_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}
