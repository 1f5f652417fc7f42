package shm

import (
	"math"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	futexWait = 0
	futexWake = 1
)

// waitWhile sleeps until a wakeAll, unless word no longer holds value. It returns after a
// second anyway, in case a notifying process died between its write and its wakeAll.
func waitWhile(word *atomic.Uint32, value uint32) {
	timeout := unix.Timespec{Sec: 1}
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWait, uintptr(value),
		uintptr(unsafe.Pointer(&timeout)), 0, 0)
}

func wakeAll(word *atomic.Uint32) {
	_, _, _ = unix.Syscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWake, math.MaxInt32)
}
