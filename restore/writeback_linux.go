package restore

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriting asks the kernel to begin writing a range to disk. It is only a hint:
// it makes nothing durable, and any failure is left for the file's sync to report.
func startWriting(file *os.File, offset, n int64) {
	_ = unix.SyncFileRange(int(file.Fd()), offset, n, unix.SYNC_FILE_RANGE_WRITE)
}
