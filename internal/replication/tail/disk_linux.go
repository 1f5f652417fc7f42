package tail

import (
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// dataFile makes syncs cheap. A sync that finds the file's size and blocks unchanged need not
// wait for the file system's journal. So once a file has been synced, it is extended with
// zeros ahead of its records.
type dataFile struct {
	*os.File
	synced atomic.Bool // Sync has been called
	end    int64       // of the records and zeros written; guarded by Log.mu

	syncing sync.Mutex // held during a sync; guards failure
	failure error
}

var zeros [128 << 10]byte

// WriteAt only ever appends a record.
func (f *dataFile) WriteAt(data []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(data, offset)
	end := offset + int64(n)
	if end <= f.end {
		return n, err
	}
	f.end = end
	if err == nil && f.synced.Load() && len(data) < len(zeros)/4 {
		ahead, _ := f.File.WriteAt(zeros[:], end) // a failure only makes syncs slower
		f.end += int64(ahead)
	}
	return n, err
}

// Sync calls run one at a time, and all fail once one has, because the kernel reports a lost
// write to only one caller.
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
	if closedErr := raw.Control(func(fd uintptr) { err = unix.Fdatasync(int(fd)) }); closedErr != nil {
		return closedErr
	}
	return err
}
