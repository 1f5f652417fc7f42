package shm

import (
	"os"

	"golang.org/x/sys/unix"
)

// zeroRange gives a file size bytes of zeros without bringing them into memory.
// Not every file system can.
func zeroRange(file *os.File, size int) error {
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_ZERO_RANGE, 0, int64(size))
}
