package dirstore

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// hashedBytes is the size up to which an ETag is a hash of the content.
	hashedBytes = 32 << 10
	// sampleBytes is how much of each end of a larger file goes into its ETag.
	sampleBytes = 4 << 10
)

// etagOf hashes a small file whole. A large file is identified by its inode and the
// time that stamp gave it. Its first and last bytes count too, for file systems that round
// times: an LTX file ends in a checksum of its content.
func etagOf(f *os.File, info fs.FileInfo) (string, error) {
	hash, size := sha256.New(), info.Size()
	content := io.Reader(io.NewSectionReader(f, 0, size))
	if size > hashedBytes {
		_, _ = fmt.Fprintln(hash, info.Sys().(*syscall.Stat_t).Ino, size, info.ModTime().UnixNano())
		content = io.MultiReader(io.NewSectionReader(f, 0, sampleBytes), io.NewSectionReader(f, size-sampleBytes, sampleBytes))
	}
	if _, err := io.CopyBuffer(hash, content, make([]byte, sampleBytes)); err != nil {
		return "", err
	}
	return fmt.Sprintf(`"%x-%x"`, hash.Sum(nil)[:16], size), nil
}

var lastStampNanos atomic.Int64

// stamp gives a large file a modification time of its own. The kernel's clock
// for files ticks in milliseconds, and a freed inode is reused at once.
func stamp(path string, size int64) error {
	if size <= hashedBytes {
		return nil
	}
	for {
		last := lastStampNanos.Load()
		next := max(time.Now().UnixNano(), last+1)
		if lastStampNanos.CompareAndSwap(last, next) {
			return os.Chtimes(path, time.Time{}, time.Unix(0, next))
		}
	}
}
