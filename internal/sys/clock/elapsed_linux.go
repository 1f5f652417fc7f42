package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// Elapsed implements Clock. The commit gate in cext reads the same clock.
func (System) Elapsed() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // fails only on an unknown clock
	return time.Duration(ts.Nano())
}
