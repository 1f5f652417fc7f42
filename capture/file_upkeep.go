package capture

import (
	"os"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// This file has what the node's timer and compaction call.

// Backlog returns the bytes that the next seal must read, apart from the pages in the present WAL.
func (f *File) Backlog() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	chain := f.followJournal(f.tracker.Saved().Cursor)
	return int64(chain.Pages.Count()) * int64(f.tracker.Saved().Sealed.PageSize)
}

// WALBytes returns the size of the frames in the WAL.
func (f *File) WALBytes() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.conn.HasWAL() {
		return 0
	}
	header, _ := f.conn.wal.Header() // the zero header will do for a size
	return int64(header.Frame) * int64(header.PageSize)
}

// Checkpoint copies what it can of the WAL into the main file, beside any writers, and
// reports whether that was all of it.
func (f *File) Checkpoint() (complete bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.checkpointer.passive()
}

// TruncateWALIfUnread moves all of the WAL into the main file. It leaves the WAL alone
// while a leader has a reader, whose transaction could then not write.
func (f *File) TruncateWALIfUnread() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.conn.HasWAL() || (f.control.FencedEpoch.Load() != 0 && f.conn.wal.HasReaders()) {
		return nil
	}
	return f.checkpointer.truncateIfVerified()
}

// Stage seals, and encodes the whole database as of that batch into a nameless file.
// Writers go on meanwhile, but no batch is cut.
func (f *File) Stage() (staged *os.File, info batch.Info, err error) {
	err = f.awake(func() error {
		staged, info, err = f.sealer.stage()
		return err
	})
	return staged, info, err
}

// SpillDir returns a directory for a large merge's scratch files, or "" for none.
func (f *File) SpillDir() string { return f.spillDir() }
