package shm

import (
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// joinedBase is where the locks begin that tell when each process joined: one byte for each
// millisecond of the control block's clock. Like a flag, such a lock ends with its process.
const joinedBase = 1 << 32

// MarkJoined records, until Close, that this process joined at the given time.
func (r *Region[T]) MarkJoined(at time.Duration) {
	_ = r.lock(Flag(joinedBase+at.Milliseconds()), unix.F_RDLCK) // shared locks never conflict
}

// JoinedAfter reports whether another process that is still there joined after the given time.
func (r *Region[T]) JoinedAfter(at time.Duration) bool {
	// A length of 0 reaches to the last possible offset.
	probe := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart, Start: joinedBase + max(at, 0).Milliseconds() + 1}
	return unix.FcntlFlock(uintptr(r.lockFD), unix.F_OFD_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}
