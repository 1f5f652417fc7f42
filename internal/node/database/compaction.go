package database

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/shipper"
)

// compaction runs a shipper.Compactor over the log while the database leads.
type compaction struct {
	db      *local.Database
	log     *ltxlog.Log
	file    *capture.File
	status  *local.Publisher
	tokens  chan struct{} // Config.Compactions
	workers *sync.WaitGroup

	busy      atomic.Bool        // whoever sets it owns the fields below, until it clears it
	epoch     uint64             // that compactor was made for
	compactor *shipper.Compactor // nil on a follower
	reporter  report.Once
}

func (c *compaction) policy() shipper.Policy {
	o := c.db.Options
	return shipper.Policy{SnapshotInterval: o.SnapshotInterval, Retention: o.Retention, BatchRetention: o.BatchRetention}
}

// startIfDue starts a pass over the log if the database leads, a pass is due, and none is
// running. newLog says that this node has just begun the log.
func (c *compaction) startIfDue(ctx context.Context, newLog bool) {
	if !c.busy.CompareAndSwap(false, true) {
		return
	}
	if fencedEpoch := c.db.Control.FencedEpoch.Load(); fencedEpoch != c.epoch {
		c.beginEpoch(fencedEpoch, newLog)
	}
	if c.compactor == nil || !c.compactor.Due(c.status.Latest().Shipped.Next) {
		c.busy.Store(false)
		return
	}
	c.workers.Go(func() {
		defer c.busy.Store(false)
		select {
		case c.tokens <- struct{}{}:
			defer func() { <-c.tokens }()
		case <-ctx.Done():
			return
		}
		err := report.Guard(func() error { return c.compactor.Pass(ctx) })
		if ctx.Err() == nil {
			c.publish(err)
		}
	})
}

func (c *compaction) beginEpoch(epoch uint64, newLog bool) {
	c.epoch, c.compactor = epoch, nil
	if epoch != 0 {
		c.compactor = shipper.NewCompactor(c.log, shipper.CompactorConfig{Policy: c.policy(), Check: c.log.Check,
			Merge: merge.Streaming(c.log, c.file.SpillDir, nil), Repair: c.repair})
		if newLog {
			c.compactor.AssumeNewLog()
		}
	}
	c.publish(nil)
}

func (c *compaction) publish(err error) {
	text := c.reporter.Set(c.db.Path+": replication goes on", err)
	var snapshotUnixMilli int64
	if c.compactor != nil && !c.compactor.SnapshotAt.IsZero() {
		snapshotUnixMilli = c.compactor.SnapshotAt.UnixMilli()
	}
	c.status.Update(func(status *local.DatabaseStatus) {
		status.CompactionError, status.SnapshotUnixMilli = text, snapshotUnixMilli
	})
}

// repair writes a snapshot from the local file, which makes a damaged log restorable again.
func (c *compaction) repair(ctx context.Context, damage error) (ltxlog.File, error) {
	report.Errorf("%s: %v. A snapshot of the local file will make the log whole from here on", c.db.Path, damage)
	staged, info, err := c.file.Stage()
	if err != nil {
		return ltxlog.File{}, err
	}
	defer staged.Close()
	// The snapshot may enter the log only after the batch that it ends with.
	wait, cancel := context.WithTimeout(ctx, local.StopTimeout)
	defer cancel()
	if err := c.db.Sync(wait); err != nil {
		return ltxlog.File{}, err
	}
	// One node writes each epoch, so a log that is still in this epoch holds that very batch.
	if at := c.file.State().Shipped; at.Epoch != info.Epoch || at.Next <= info.Last {
		return ltxlog.File{}, errors.New("this node no longer leads")
	}
	snapshot := c.log.FileOf(ltxlog.SnapshotLevel, 0, info.Last)
	snapshot.Size, err = staged.Seek(0, io.SeekEnd)
	if err != nil {
		return snapshot, err
	}
	_, err = c.log.Store.Put(ctx, snapshot.Key, io.NewSectionReader(staged, 0, snapshot.Size), store.Condition{Absent: true})
	return snapshot, err
}
