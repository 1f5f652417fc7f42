package shipper

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// fanOut is how many files of one level make a range of the next. Ranges are
// aligned from batch 1, so every keeper gives them the same names.
const fanOut = 16

// compact writes the ranges that have filled up.
func (k *Compactor) compact(ctx context.Context) error {
	head, _ := k.files.head()
	span := batch.Number(fanOut)
	for level := ltxlog.FirstRangeLevel; level <= ltxlog.LastRangeLevel; level, span = level+1, span*fanOut {
		for last := k.firstOpenSlot(level, span); last <= head; last += span {
			if err := k.fill(ctx, level, last-span+1, last); err != nil {
				return fmt.Errorf("compact the log: %w", err)
			}
		}
	}
	return nil
}

// firstOpenSlot returns the end of the first range that a level could still gain.
func (k *Compactor) firstOpenSlot(level int, span batch.Number) batch.Number {
	from, _ := k.files.head()
	var done batch.Number
	for other, files := range k.files {
		switch {
		case len(files) == 0 || other == ltxlog.SnapshotLevel:
		case other < level:
			from = min(from, files[0].Last)
		default:
			done = max(done, files[len(files)-1].Last)
		}
	}
	return (max(from, done+1) + span - 1) / span * span
}

// fill merges the batches from first to last, or as many at the end as the log has whole.
func (k *Compactor) fill(ctx context.Context, level int, first, last batch.Number) error {
	for {
		var sources []ltxlog.File
		begin := last + 1
		for _, f := range slices.Backward(k.usable(k.files.inside(k.log.FileOf(level, first, last)))) {
			if f.Last+1 == begin {
				sources, begin = append(sources, f), f.First
			}
		}
		if slices.Reverse(sources); len(sources) < 2 {
			return nil
		}
		err := k.write(ctx, sources[max(len(sources)-mostSources, 0):], level)
		if !k.strike(err) { // each file can be struck only so often
			return err
		}
	}
}

// mostSources bounds the memory of a merge.
const mostSources = 256

func (k *Compactor) write(ctx context.Context, sources []ltxlog.File, level int) (err error) {
	target := k.log.FileOf(level, sources[0].First, sources[len(sources)-1].Last)
	if target.Size, err = k.Merge(ctx, sources, target); err == nil {
		k.wrote(target)
	}
	return err
}

func (k *Compactor) wrote(f ltxlog.File) {
	k.files.add(f)
	if k.Stats.BytesWritten += f.Size; f.Level == ltxlog.SnapshotLevel {
		k.Stats.Snapshots++
		k.damage, k.sweep = nil, true
	} else {
		k.Stats.Ranges++
	}
}

// snapshot writes one if the log has changed and the newest is old enough, or at
// once if the log is damaged.
func (k *Compactor) snapshot(ctx context.Context) error {
	head, _ := k.files.head()
	if snapshots := k.usable(k.files.snapshots()); len(snapshots) > 0 {
		newest := snapshots[len(snapshots)-1]
		h, err := k.header(ctx, newest)
		if ltxlog.Unusable(err) {
			return k.snapshot(ctx)
		} else if err != nil {
			return err
		}
		// The schedule runs from the last snapshot written, whose state may be much older.
		if h.Time().After(k.SnapshotAt) {
			k.SnapshotAt = h.Time()
		}
		if newest.Last >= head {
			k.damage = nil
			return nil
		}
		if due := k.SnapshotAt.Add(k.SnapshotInterval); k.SnapshotInterval > 0 && k.now().Before(due) && k.damage == nil {
			k.wake(due)
			return nil
		}
	}
	if k.strikes[k.log.FileOf(ltxlog.SnapshotLevel, 0, head).Key] >= strikesOut {
		return nil // a damaged one has the name, until the next batch
	}
	began := k.now()
	if err := k.writeSnapshot(ctx, head); err != nil {
		return fmt.Errorf("write a snapshot: %w", err)
	}
	k.SnapshotAt = began.Truncate(time.Millisecond)
	return nil
}

func (k *Compactor) writeSnapshot(ctx context.Context, head batch.Number) error {
	for {
		chain, err := restore.Chain(k.log, k.usable(k.files.all()), 0, head)
		if err != nil {
			return k.repair(ctx, err)
		}
		err = k.write(ctx, chain[:min(len(chain), mostSources)], ltxlog.SnapshotLevel)
		if (err == nil && len(chain) <= mostSources) || (err != nil && !k.strike(err)) {
			return err
		}
	}
}

func (k *Compactor) repair(ctx context.Context, hole error) error {
	if k.damage == nil {
		k.damage = hole
	}
	if k.Repair == nil {
		return fmt.Errorf("%w. The leader's next snapshot mends the log from its own file; "+
			"to have that now, restart it once with snapshot_interval=1s", k.damage)
	}
	f, err := k.Repair(ctx, k.damage)
	if err != nil {
		return fmt.Errorf("mend the log (%s) from the local file: %w", k.damage.Error(), err)
	}
	k.wrote(f)
	return nil
}
