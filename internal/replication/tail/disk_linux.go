package tail

import (
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// dataFile makes its syncs cheap. One that finds the file's size and blocks as they
// were need not wait for the file system's journal, so a file that is being synced
// grows ahead of its records, by zeros.
type dataFile struct {
	*os.File
	synced atomic.Bool
	end    int64 // of what has been written

	syncing sync.Mutex // held during a sync; guards failure
	failure error
}

var zeros [128 << 10]byte

// WriteAt only ever appends a record.
func (f *dataFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	if end := offset + int64(n); end > f.end {
		if f.end = end; err == nil && f.synced.Load() && len(p) < len(zeros)/4 {
			ahead, _ := f.File.WriteAt(zeros[:], end) // without them it is only slower
			f.end += int64(ahead)
		}
	}
	return n, err
}

// Sync runs one at a time and keeps its failure, because the kernel tells only one
// caller of a write that it lost.
func (f *dataFile) Sync() error {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	if f.failure == nil {
		f.failure = f.syncData()
	}
	return f.failure
}

func (f *dataFile) syncData() error {
	f.synced.Store(true)
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = unix.Fdatasync(int(fd)) }); closed != nil {
		return closed
	}
	return err
}
