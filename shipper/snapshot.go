package shipper

import (
	"context"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// snapshotIfDue writes a snapshot if the log has changed and the newest is old enough, or at
// once if the log is damaged.
func (c *Compactor) snapshotIfDue(ctx context.Context) error {
	head, _ := c.files.head()
	if snapshots := c.usable(c.files.snapshots()); len(snapshots) > 0 {
		newest := snapshots[len(snapshots)-1]
		h, err := c.header(ctx, newest)
		if ltxlog.Unusable(err) {
			return c.snapshotIfDue(ctx) // header has counted the failure, so this recursion ends
		} else if err != nil {
			return err
		}
		// The schedule runs from the last snapshot written, whose state may be much older.
		if h.Time().After(c.SnapshotAt) {
			c.SnapshotAt = h.Time()
		}
		if newest.Last >= head {
			c.damage = nil
			return nil
		}
		if due := c.SnapshotAt.Add(c.SnapshotInterval); c.SnapshotInterval > 0 && c.now().Before(due) && c.damage == nil {
			c.schedule(due)
			return nil
		}
	}
	if c.fileFailures[c.log.FileOf(ltxlog.SnapshotLevel, 0, head).Key] >= maxFileFailures {
		return nil // a damaged snapshot has the key, so wait for the next batch
	}
	beganAt := c.now()
	if err := c.writeSnapshot(ctx, head); err != nil {
		return fmt.Errorf("write a snapshot: %w", err)
	}
	c.SnapshotAt = beganAt.Truncate(time.Millisecond)
	return nil
}

// writeSnapshot merges the chain up to head. A long chain takes several merges, each of
// which begins with the snapshot that the last one wrote.
func (c *Compactor) writeSnapshot(ctx context.Context, head batch.Number) error {
	for {
		chain, err := restore.Chain(c.log, c.usable(c.files.all()), 0, head)
		if err != nil {
			return c.repair(ctx, err)
		}
		err = c.mergeInto(ctx, chain[:min(len(chain), maxSources)], ltxlog.SnapshotLevel)
		if err == nil && len(chain) <= maxSources {
			return nil
		}
		blamed := c.blameFile(err)
		if err != nil && !blamed {
			return err
		}
	}
}

// repair has a snapshot written from outside the log, since no chain of files reaches the head.
func (c *Compactor) repair(ctx context.Context, hole error) error {
	if c.damage == nil {
		c.damage = hole
	}
	if c.Repair == nil {
		return fmt.Errorf("%w. The leader's next snapshot repairs the log from its own file; "+
			"to have that now, restart it once with snapshot_interval=1s", c.damage)
	}
	f, err := c.Repair(ctx, c.damage)
	if err != nil {
		return fmt.Errorf("repair the log (%s) from the local file: %w", c.damage.Error(), err)
	}
	c.recordWritten(f)
	return nil
}
