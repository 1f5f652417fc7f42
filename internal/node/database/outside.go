package database

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/sys/filewatch"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// watchTick is how often the WAL is looked at while writers without the shim are changing it.
const watchTick = 4 * time.Millisecond

// outsideWatch calls File.WatchWAL while the file has writers without the shim. It has a
// goroutine only then. The timer owns it.
type outsideWatch struct {
	db      *local.Database
	file    *capture.File
	workers *sync.WaitGroup
	// committed, if not nil, wakes the streaming producer.
	committed func()

	stop    context.CancelFunc // nil unless the goroutine runs
	moved   atomic.Bool        // the WAL has changed since takeMoved
	resumed task.Notifier      // notified when moved is set
}

// update starts or stops the goroutine, and reports whether it runs.
func (w *outsideWatch) update(ctx context.Context) bool {
	wanted := w.file.NoticeOutsideWriters()
	if wanted && w.stop == nil {
		ctx, w.stop = context.WithCancel(ctx)
		task.Supervise(ctx, w.workers, w.db.Path, w.run)
	} else if !wanted && w.stop != nil {
		w.stop()
		w.stop = nil
	}
	return wanted
}

func (w *outsideWatch) takeMoved() bool { return w.moved.Swap(false) }

// run looks at the WAL ever less often after its last change, and at once after a write. It
// goes on looking then, because nothing is written when a commit is published or a checkpoint ends.
func (w *outsideWatch) run(ctx context.Context) error {
	writes := filewatch.New(w.db.Path, w.db.Path+"-wal")
	defer writes.Close()
	var reporter report.Once
	for activeAt := local.Now(); ctx.Err() == nil; {
		// A node that steps down waits until the counted commits have shipped. It cannot stop
		// these writers, so only its seals count their commits then.
		moved, err := w.file.WatchWAL(w.db.Node.Control.Draining.Load() == 0)
		reporter.Set(w.db.Path+": keep the WAL short", err)
		if moved {
			activeAt = local.Now()
			w.announce()
		}
		task.Sleep(ctx, nil, watchTick)
		if still := local.Now() - activeAt; still > 2*watchTick {
			written := writes.Wait(ctx, min(still, idleTick))
			if written {
				activeAt = local.Now()
			}
		}
	}
	return nil
}

func (w *outsideWatch) announce() {
	wasMoved := w.moved.Swap(true)
	if !wasMoved {
		w.resumed.Notify()
	}
	watched := w.db.Control.Watched.Swap(0)
	if watched != 0 && w.committed != nil {
		w.committed()
	}
}

// spoolFull reports whether the spool has reached max_unshipped. No gate refuses writers without
// the shim, so beside them seals by the clock stop, and the commits wait in the database itself.
func spoolFull(db *local.Database) bool {
	return db.Control.SpoolFull()
}

// boundedFile is the file as the replica sees it. A replica that cannot reach the bucket seals
// at each retry, only to learn whether the file has commits of its own. A full spool shows that already.
type boundedFile struct {
	*capture.File
	db *local.Database
}

func (f boundedFile) Seal() error {
	if f.db.OutsideWriters.Load() && spoolFull(f.db) {
		return nil
	}
	return f.File.Seal()
}
