package node

import (
	"context"
	"os"
	"time"
)

const (
	// longWAL is when the node steps in to restart the WAL, or to shrink its file.
	longWAL = 16 << 20
	// maxHold is the longest that writers are paused for that.
	maxHold = 250 * time.Millisecond
)

// walWatch keeps the WAL from growing without end.
type walWatch struct {
	*runner
	threshold int64
	commits   uint64 // at the last look
}

// look reports whether there have been commits since the last look.
func (w *walWatch) look(ctx context.Context) (busy bool, err error) {
	commits := w.Control.Commits.Load()
	if commits == w.commits {
		return false, w.shrinkIdle()
	}
	w.commits = commits
	if size := w.file.WALBytes(); size < longWAL {
		w.threshold = longWAL
	} else if size >= w.threshold {
		var restartable bool
		restartable, err = w.letWALRestart(ctx)
		if w.threshold = longWAL; !restartable {
			w.threshold = 2 * size // a long reader is in the way, and pausing writers will not move it
		}
	}
	return true, err
}

// shrinkIdle empties a long WAL that no writer has come to restart.
func (w *walWatch) shrinkIdle() error {
	if info, err := os.Stat(w.Path + "-wal"); err != nil || info.Size() < longWAL {
		return nil
	}
	if complete, err := w.file.Checkpoint(); !complete || err != nil {
		return err
	}
	w.Control.HoldUntil.Store(int64(now() + maxHold))
	defer w.Control.HoldUntil.Store(0)
	return w.file.TruncateWALIfUnread()
}

// letWALRestart checkpoints the whole WAL, so that the next writer starts it
// over. Overlapping writers never get there by themselves, because one always
// appends while another checkpoints.
func (r *runner) letWALRestart(ctx context.Context) (bool, error) {
	if _, err := r.file.Checkpoint(); err != nil {
		return false, err
	}
	until := now() + maxHold
	defer r.Control.HoldUntil.Store(0)
	for now() < until {
		r.Control.HoldUntil.Store(int64(until))
		commits := r.Control.Commits.Load()
		complete, err := r.file.Checkpoint()
		if err != nil || (complete && r.Control.Committing.Load() == 0 && r.Control.Commits.Load() == commits) {
			return true, err
		}
		if !sleep(ctx, nil, time.Millisecond) {
			break
		}
	}
	return false, nil
}
