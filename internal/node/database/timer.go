package database

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/status"
	"github.com/walrust-go/walrust/internal/node/task"
)

// How often the timer runs: while the WAL has restarted since the last seal, while there
// are commits, and while there are none.
const (
	backlogTick = 50 * time.Millisecond
	busyTick    = 250 * time.Millisecond
	idleTick    = time.Second
)

// earlySealBytes is the backlog that is sealed ahead of time. A seal pins the WAL, which
// grows meanwhile, so a long seal would end in a long checkpoint.
const earlySealBytes = 32 << 20

// batchesPerSpacing is how many batches an outage adds to the spool before their spacing grows.
const batchesPerSpacing = 16

// timer does the work that goes by the clock. It has its own goroutine, so that a hung
// PUT in the driver delays no seal.
type timer struct {
	db         *local.Database
	file       *capture.File
	status     *local.Publisher
	seals      *sealStatus
	compaction *compaction
	outside    *outsideWatch
	reserved   func() bool // Config's Reserved

	watching bool // the outsideWatch runs
}

func (t *timer) run(ctx context.Context) error {
	sealDue, tick := local.Now()+t.db.Options.SyncInterval, busyTick
	wal := walLimiter{db: t.db, file: t.file, restartBytes: longWALBytes}
	events := status.NewDatabaseEvents(t.db, t.status)
	t.watching = t.outside.update(ctx)
	var wake <-chan struct{} // ends an idle tick
	for task.Sleep(ctx, wake, min(tick, sealDue-local.Now())) {
		t.watching = t.outside.update(ctx)
		if local.Now() >= sealDue {
			sealDue = t.sealOnTime()
		}
		t.compaction.startIfDue(ctx, false)
		events.Log()
		t.markActive()
		wake = t.outside.resumed.Next()
		busy, err := t.checkWAL(ctx, &wal)
		if err != nil {
			return err
		}
		tick = idleTick
		if busy {
			tick, wake = t.sealBacklog(), nil
		}
	}
	return nil
}

// markActive has a solo leader read the lease, where a successor may be waiting. That matters
// while it has commits to ship, and while it runs a command, whose commits it could not refuse.
func (t *timer) markActive() {
	if t.reserved() || (!ack.AllDurable(t.db.Control) && t.status.Latest().Error == "") {
		t.db.Node.Control.Active.Store(true)
	}
}

// checkWAL deals with a long WAL, and reports whether there have been commits since the last check.
func (t *timer) checkWAL(ctx context.Context, wal *walLimiter) (busy bool, err error) {
	if !t.watching {
		return wal.check(ctx)
	}
	busy = t.outside.takeMoved()
	if busy {
		return true, nil
	}
	return false, wal.shrinkIdle(outsideWALBytes)
}

// sealBacklog seals a large backlog, and returns the next tick.
func (t *timer) sealBacklog() time.Duration {
	if t.watching && spoolFull(t.db) {
		return busyTick
	}
	backlog := t.file.Backlog()
	if backlog == 0 {
		return busyTick
	}
	if backlog >= earlySealBytes && t.db.Control.FencedEpoch.Load() != 0 {
		t.sealNow()
	}
	return backlogTick
}

// sealOnTime seals a leader's file, unless a waiting commit has lately caused a seal. It
// returns when the next seal is due.
func (t *timer) sealOnTime() time.Duration {
	control, interval := t.db.Control, t.db.Options.SyncInterval
	began := local.Now()
	if control.FencedEpoch.Load() == 0 {
		return began + interval
	}
	lastSeal, _ := t.seals.last()
	if began < lastSeal+interval {
		return lastSeal + interval
	}
	// Behind a slow store, commits wait for the next batch and share it. In an outage they go
	// to the spool, where they count toward its bound, in ever larger batches.
	latest := t.status.Latest()
	spacing := min(interval*time.Duration(latest.Spooled/batchesPerSpacing), time.Minute)
	spoolNow := latest.Error != "" && began >= lastSeal+spacing
	shortOfTXIDs := control.Commits.Load()-control.Sealed.Load() > batch.Span/2
	if latest.Spooled > 0 && ((!shortOfTXIDs && !spoolNow) || (t.watching && spoolFull(t.db))) {
		t.seals.overdue.Store(true)
		t.db.Node.Work.Notify()
		return began + interval
	}
	t.sealNow()
	// A seal pins the WAL, so a long one is followed by a gap for checkpoints.
	now := local.Now()
	return max(began+interval, now+min(now-began, interval)/4)
}

func (t *timer) sealNow() {
	control := t.db.Control
	_, lastErr := t.seals.last()
	if err := t.seals.seal(); err != nil || lastErr != nil {
		control.PollNow.Store(true) // the driver publishes the failure, or its end
	}
	if control.PollNow.Load() || control.FencedEpoch.Load() == 0 || t.file.State().Spooled > 0 {
		t.db.Node.Work.Notify()
	}
}
