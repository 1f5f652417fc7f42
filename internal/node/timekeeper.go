package node

import (
	"context"
	"time"
)

const (
	// tick is how often a leader looks at the size of its WAL.
	tick = 250 * time.Millisecond
	// longWAL is when a leader steps in to let the WAL restart.
	longWAL = 16 << 20
	// maxHold is the longest that writers are paused for that.
	maxHold = 250 * time.Millisecond
)

// keepTime does a leader's work that goes by the clock. It is apart from the
// runner's loop so that a hung PUT delays no seal.
func (r *runner) keepTime(ctx context.Context) error {
	interval := r.options.SyncInterval
	threshold, tidied := int64(longWAL), r.Board.Commits.Load()
	sealDue := now() + interval
	for sleep(ctx, nil, min(tick, sealDue-now())) {
		if r.Board.Gate.Load() == 0 {
			sealDue = now() + interval
			continue
		}
		if now() >= sealDue {
			sealDue = r.sealOnTime(interval)
		}
		commits := r.Board.Commits.Load()
		if commits == tidied {
			continue
		}
		tidied = commits
		if size := r.file.WALBytes(); size < longWAL {
			threshold = longWAL
		} else if size >= threshold {
			restartable, err := r.letWALRestart(ctx)
			if err != nil {
				return err
			}
			if threshold = longWAL; !restartable {
				threshold = 2 * size // a long reader is in the way, and pausing writers will not move it
			}
		}
	}
	return nil
}

// sealOnTime seals unless a waiting commit has lately caused a seal, and returns
// when the next is due.
func (r *runner) sealOnTime(interval time.Duration) time.Duration {
	r.mu.Lock()
	last, failedBefore := r.sealedAt, r.sealError != nil
	r.mu.Unlock()
	began := now()
	if began < last+interval {
		return last + interval
	}
	if err := r.seal(); err != nil || failedBefore {
		r.Board.Hurry.Store(true) // the loop reports the failure, or its end
	}
	if r.Board.Hurry.Load() || r.file.State().Tail > 0 {
		r.node.work.Ring()
	}
	// A seal pins the WAL. After a long one, checkpoints need a turn.
	return max(began+interval, now()+min(now()-began, interval)/4)
}

// letWALRestart checkpoints the whole WAL, so that the next writer starts it
// over. Overlapping writers never get there by themselves, because one always
// appends while another checkpoints.
func (r *runner) letWALRestart(ctx context.Context) (bool, error) {
	if _, err := r.file.Checkpoint(); err != nil {
		return false, err
	}
	until := now() + maxHold
	defer r.Board.HoldUntil.Store(0)
	for now() < until {
		r.Board.HoldUntil.Store(int64(until))
		commits := r.Board.Commits.Load()
		complete, err := r.file.Checkpoint()
		if err != nil || (complete && r.Board.Committing.Load() == 0 && r.Board.Commits.Load() == commits) {
			return true, err
		}
		if !sleep(ctx, nil, time.Millisecond) {
			break
		}
	}
	return false, nil
}
