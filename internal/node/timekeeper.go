package node

import (
	"context"
	"time"
)

// How often the WAL is looked at, with and without commits.
const (
	tick     = 250 * time.Millisecond
	idleTick = time.Second
)

// keepTime does the work that goes by the clock. It is apart from the runner's
// loop so that a hung PUT delays no seal.
func (r *runner) keepTime(ctx context.Context) error {
	interval := r.options.SyncInterval
	sealDue, pause := now()+interval, tick
	watch := walWatch{runner: r, threshold: longWAL}
	for sleep(ctx, nil, min(pause, sealDue-now())) {
		if now() >= sealDue {
			if r.Board.Gate.Load() != 0 {
				sealDue = r.sealOnTime(interval)
			} else {
				sealDue = now() + interval
			}
		}
		busy, err := watch.look(ctx)
		if err != nil {
			return err
		}
		if pause = idleTick; busy {
			pause = tick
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
