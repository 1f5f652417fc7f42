package database

import (
	"context"
	"os"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
)

const (
	// longWALBytes is when the node steps in to restart the WAL, or to shrink its file.
	longWALBytes = 16 << 20
	// outsideWALBytes is when the file is shrunk beside writers without the shim. It is higher,
	// because shrinking takes the write lock, and those writers cannot be told to wait.
	outsideWALBytes = 64 << 20
	// maxWriterPause is the longest that writers are paused for that.
	maxWriterPause = 250 * time.Millisecond
)

// walLimiter keeps the WAL from growing without end.
type walLimiter struct {
	db           *local.Database
	file         *capture.File
	restartBytes int64  // the size at which a restart is next tried
	commits      uint64 // at the last check
}

// check deals with a long WAL, and reports whether there have been commits since the last check.
func (w *walLimiter) check(ctx context.Context) (busy bool, err error) {
	commits := w.db.Control.Commits.Load()
	if commits == w.commits {
		return false, w.shrinkIdle(longWALBytes)
	}
	w.commits = commits
	size := w.file.WALBytes()
	if size >= longWALBytes && size < w.restartBytes {
		return true, nil
	}
	w.restartBytes = longWALBytes
	if size < longWALBytes {
		return true, nil
	}
	restartable, err := w.checkpointAll(ctx)
	if !restartable {
		w.restartBytes = 2 * size // a long reader is in the way, and pausing writers will not move it
	}
	return true, err
}

// shrinkIdle empties a WAL file of minBytes or more that no writer has come to restart.
func (w *walLimiter) shrinkIdle(minBytes int64) error {
	if info, err := os.Stat(w.db.Path + "-wal"); err != nil || info.Size() < minBytes {
		return nil
	}
	if complete, err := w.file.Checkpoint(); !complete || err != nil {
		return err
	}
	w.db.Control.HoldUntil.Store(int64(local.Now() + maxWriterPause))
	defer w.db.Control.HoldUntil.Store(0)
	return w.file.TruncateWALIfUnread()
}

// checkpointAll pauses the writers and checkpoints the whole WAL, so that the next writer
// starts it over. Overlapping writers never get there by themselves, because one always
// appends while another checkpoints.
func (w *walLimiter) checkpointAll(ctx context.Context) (restartable bool, err error) {
	if _, err := w.file.Checkpoint(); err != nil { // most of the work, with nobody paused
		return false, err
	}
	control, deadline := w.db.Control, local.Now()+maxWriterPause
	defer control.HoldUntil.Store(0)
	for local.Now() < deadline {
		control.HoldUntil.Store(int64(deadline))
		commits := control.Commits.Load()
		complete, err := w.file.Checkpoint()
		if err != nil || (complete && control.Committing.Load() == 0 && control.Commits.Load() == commits) {
			return true, err
		}
		if !task.Sleep(ctx, nil, time.Millisecond) {
			break
		}
	}
	return false, nil
}
