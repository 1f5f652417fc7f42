package node

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// How often the WAL is looked at, with many commits, some and none.
const (
	rushTick = 50 * time.Millisecond
	tick     = 250 * time.Millisecond
	idleTick = time.Second
)

// sealBytes is the backlog that is sealed ahead of time. A seal pins the WAL, which
// grows meanwhile, so a long one would end in a long checkpoint.
const sealBytes = 32 << 20

// evenBatches is how many batches an outage adds at each spacing.
const evenBatches = 16

// keepTime does the work that goes by the clock. It is apart from the runner's
// loop so that a hung PUT delays no seal.
func (r *runner) keepTime(ctx context.Context) error {
	interval := r.options.SyncInterval
	sealDue, pause := now()+interval, tick
	watch := walWatch{runner: r, threshold: longWAL}
	events := observer{runner: r}
	for sleep(ctx, nil, min(pause, sealDue-now())) {
		if now() >= sealDue {
			if r.Control.Gate.Load() != 0 {
				sealDue = r.sealOnTime(interval)
			} else {
				sealDue = now() + interval
			}
		}
		r.tend(ctx, false)
		events.observe()
		busy, err := watch.look(ctx)
		if err != nil {
			return err
		}
		if pause = idleTick; busy {
			pause = tick
			if backlog := r.file.Backlog(); backlog >= sealBytes && r.Control.Gate.Load() != 0 {
				r.sealNow()
				pause = rushTick
			} else if backlog > 0 {
				pause = rushTick
			}
		}
	}
	return nil
}

// sealOnTime seals unless a waiting commit has lately caused a seal, and returns
// when the next is due.
func (r *runner) sealOnTime(interval time.Duration) time.Duration {
	r.mu.Lock()
	last, tail, failing := r.sealedAt, r.latest.Tail, r.latest.Error != ""
	r.mu.Unlock()
	began := now()
	if began < last+interval {
		return last + interval
	}
	// Behind a slow store, commits wait for the next batch and share it. In an outage
	// they go to the spool, where they count toward its bound, in ever larger batches.
	spacing := min(interval*time.Duration(tail/evenBatches), time.Minute)
	crowded := r.Control.Commits.Load()-r.Control.Sealed.Load() > batch.Span/2
	if tail > 0 && !crowded && (!failing || began < last+spacing) {
		r.overdue.Store(true)
		r.node.work.Notify()
		return began + interval
	}
	r.sealNow()
	// A seal pins the WAL. After a long one, checkpoints need a turn.
	return max(began+interval, now()+min(now()-began, interval)/4)
}

func (r *runner) sealNow() {
	r.mu.Lock()
	failedBefore := r.sealError != nil
	r.mu.Unlock()
	if err := r.seal(); err != nil || failedBefore {
		r.Control.PollNow.Store(true) // the loop reports the failure, or its end
	}
	if r.Control.PollNow.Load() || r.Control.Gate.Load() == 0 || r.file.State().Spooled > 0 {
		r.node.work.Notify()
	}
}
