package node

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/shipper"
)

// mostKeepers is how many of a node's logs one process tends at once, which bounds its memory.
const mostKeepers = 2

// tending is a leader's care of its log.
type tending struct {
	busy    atomic.Bool // guards the rest
	epoch   uint64
	keeper  *shipper.Compactor
	trouble report.Once
}

func (d *Database) policy() shipper.Policy {
	return shipper.Policy{SnapshotInterval: d.options.SnapshotInterval, Retention: d.options.Retention, BatchRetention: d.options.BatchRetention}
}

// tend starts a pass over the log if this node leads and one is due. begun says
// that it has just begun the log.
func (r *runner) tend(ctx context.Context, begun bool) {
	t := &r.tending
	if !t.busy.CompareAndSwap(false, true) {
		return
	}
	if gate := r.Control.Gate.Load(); gate != t.epoch {
		if t.epoch, t.keeper = gate, nil; gate != 0 {
			t.keeper = shipper.NewCompactor(r.log, shipper.CompactorConfig{Policy: r.policy(), Check: r.log.Check,
				Merge: merge.Streaming(r.log, r.file.SpillDir, nil), Repair: r.repair})
		}
		if begun && gate != 0 {
			t.keeper.AssumeNewLog()
		}
		r.tended(nil)
	}
	if t.keeper == nil || !t.keeper.Due(r.shippedNext()) {
		t.busy.Store(false)
		return
	}
	r.helpers.Go(func() {
		defer t.busy.Store(false)
		select {
		case r.node.keepers <- struct{}{}:
			defer func() { <-r.node.keepers }()
		case <-ctx.Done():
			return
		}
		if err := report.Guard(func() error { return t.keeper.Pass(ctx) }); ctx.Err() == nil {
			r.tended(err)
		}
	})
}

func (r *runner) tended(err error) {
	t := &r.tending
	r.update(func(note *databaseNote) {
		note.HistoryError, note.SnapshotUnixMilli = t.trouble.Set(r.Path+": replication goes on", err), 0
		if t.keeper != nil && !t.keeper.SnapshotAt.IsZero() {
			note.SnapshotUnixMilli = t.keeper.SnapshotAt.UnixMilli()
		}
	})
}

// repair writes a snapshot from the local file, which makes a damaged log restorable again.
func (r *runner) repair(ctx context.Context, damage error) (ltxlog.File, error) {
	report.Errorf("%s: %v. A snapshot of the local file will make the log whole from here on", r.Path, damage)
	staged, info, err := r.file.Stage()
	if err != nil {
		return ltxlog.File{}, err
	}
	defer staged.Close()
	wait, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	if err := r.sync(wait); err != nil {
		return ltxlog.File{}, err
	}
	// One node writes each epoch, so a log that is still in this one holds that batch.
	if at := r.file.State().Shipped; at.Epoch != info.Epoch || at.Next <= info.Last {
		return ltxlog.File{}, errors.New("this node no longer leads")
	}
	f := r.log.FileOf(ltxlog.SnapshotLevel, 0, info.Last)
	if f.Size, err = staged.Seek(0, io.SeekEnd); err == nil {
		_, err = r.log.Store.Put(ctx, f.Key, io.NewSectionReader(staged, 0, f.Size), store.Condition{Absent: true})
	}
	return f, err
}
