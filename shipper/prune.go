package shipper

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// pruning is one round of deletes. A file goes only when another, its cover, holds the same
// batches: a range covers its parts, and a snapshot covers everything before it.
type pruning struct {
	*Compactor
	removed map[string]bool // by key
}

func (c *Compactor) prune(ctx context.Context) error {
	p := pruning{c, map[string]bool{}}
	for _, step := range []func(context.Context) error{p.coarsen, p.expire} {
		err := step(ctx)
		c.files.drop(p.removed)
		if err != nil {
			return fmt.Errorf("prune the log, which grows until this is fixed: %w", err)
		}
	}
	return nil
}

// dueOrSchedule reports whether t has come, and otherwise schedules a pass for it.
func (p pruning) dueOrSchedule(t time.Time) bool {
	if p.now().Before(t) {
		p.schedule(t)
		return false
	}
	return true
}

// coarsen removes the parts of the ranges that are old enough to stand for them.
func (p pruning) coarsen(ctx context.Context) error {
	head, _ := p.files.head()
	for level := ltxlog.FirstRangeLevel; level <= ltxlog.LastRangeLevel; level++ {
		for _, r := range p.usable(p.files[level]) {
			parts := p.files.inside(r)
			if len(parts) == 0 || parts[0].Last == head {
				continue
			}
			h, err := p.header(ctx, r)
			if err == nil && !p.dueOrSchedule(h.Time().Add(p.BatchRetention)) {
				break // the level's other ranges are younger
			}
			var start batch.Header
			if err == nil {
				start, err = p.header(ctx, p.startMarker(parts[0]))
			}
			age, ever := p.replaceAfter(h.Time().Sub(start.Time()))
			if err == nil && ever && p.dueOrSchedule(h.Time().Add(age)) {
				err = p.replace(ctx, parts, r)
			}
			// A damaged range is skipped, and keeps its parts.
			if err != nil && (ltxlog.Gone(err) || !ltxlog.Unusable(err)) {
				return err
			}
		}
		p.files.drop(p.removed)
	}
	return nil
}

// startMarker returns a file whose time stands for the start of part. A range has only the
// time of its last batch, so for a range this is the file that ends just before it, if any.
func (p pruning) startMarker(part ltxlog.File) ltxlog.File {
	if part.First == part.Last {
		return part
	}
	for level := range p.files {
		for _, f := range p.usable(p.files.ending(level, part.First-1, part.First-1)) {
			if !p.removed[f.Key] {
				return f
			}
		}
	}
	return part
}

// replace removes files once cover, which is about to be their only copy, has been read whole.
func (p pruning) replace(ctx context.Context, files []ltxlog.File, cover ltxlog.File) error {
	files = p.removable(files)
	if len(files) == 0 {
		return nil
	}
	if p.checkedCover == cover.Key {
		return p.remove(ctx, files, cover)
	}
	info, err := p.Check(ctx, cover)
	blamed := p.blameFile(err)
	if blamed { // a single failure may be the network's fault
		info, err = p.Check(ctx, cover)
		p.blameFile(err)
	}
	if err != nil {
		return err
	}
	p.checkedCover = cover.Key
	return p.removeAll(ctx, files, info.Fence)
}

// expire removes what lies before the base, and thins the snapshots after it. The base is
// the newest snapshot that is older than Retention, or else the oldest snapshot.
func (p pruning) expire(ctx context.Context) error {
	if p.Retention == 0 {
		return nil
	}
	snapshots := p.usable(p.files.snapshots())
	times := make([]time.Time, len(snapshots))
	base := 0
	for i, s := range snapshots {
		h, err := p.header(ctx, s)
		if err != nil {
			return err
		}
		times[i] = h.Time()
		if i == base+1 && p.dueOrSchedule(times[i].Add(p.Retention)) {
			base = i
		}
	}
	if len(snapshots) == 0 {
		return nil
	}
	if err := p.removeBefore(ctx, snapshots[base]); err != nil {
		return err
	}
	return p.thin(ctx, snapshots[base:], times[base:])
}

// removeBefore removes the files that the snapshot base covers.
func (p pruning) removeBefore(ctx context.Context, base ltxlog.File) error {
	expired := slices.DeleteFunc(p.files.all(), func(f ltxlog.File) bool { return f.First == 0 || f.Last > base.Last })
	// Removal runs from the end of the list. So the snapshots go first, from the oldest, and
	// none is left with a hole after it.
	for _, s := range slices.Backward(p.files.snapshots()) {
		if s.Last < base.Last {
			expired = append(expired, s)
		}
	}
	return p.replace(ctx, expired, base)
}

// thin removes snapshots after the base. It keeps the newest, and one for each half of
// Retention, to be the next bases. The ranges give the restore points between them.
func (p pruning) thin(ctx context.Context, snapshots []ltxlog.File, times []time.Time) error {
	for kept, i := 0, 1; i < len(snapshots)-1; i++ {
		// A snapshot that is nearly Retention old stays too: another compactor may be about to
		// make it the base.
		if times[i].Sub(times[kept]) >= p.Retention/2 || p.now().Sub(times[i]) > p.Retention*3/4 {
			kept = i
			continue
		}
		if !p.dueOrSchedule(times[i+1].Add(p.BatchRetention)) { // a restore may still be reading snapshot i
			return nil
		}
		if !p.bridged(snapshots[kept].Last+1, snapshots[i].Last) {
			kept = i
			continue
		}
		if err := p.remove(ctx, snapshots[i:i+1], snapshots[i+1]); err != nil {
			return err
		}
	}
	return nil
}

// bridged reports whether batches and ranges hold every batch from first to last.
func (p pruning) bridged(first, last batch.Number) bool {
	for _, f := range sortedByFirst(p.usable(p.files.all())) {
		if f.First > 0 && f.First <= first {
			first = max(first, f.Last+1)
		}
	}
	return first > last
}

// removable leaves out the files already removed, and the newest batch. That is fence rule 6:
// the newest batch stays, so that a listing always shows where the log ends.
func (p pruning) removable(files []ltxlog.File) []ltxlog.File {
	head, _ := p.files.head()
	return slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool {
		return p.removed[f.Key] || (f.Level == 0 && f.Last == head)
	})
}

// remove prunes files that cover holds.
func (p pruning) remove(ctx context.Context, files []ltxlog.File, cover ltxlog.File) error {
	files = p.removable(files)
	if len(files) == 0 {
		return nil
	}
	// The catalog may be out of date, so make sure that cover still exists.
	h, err := p.log.Header(ctx, cover)
	if err != nil {
		return err
	}
	return p.removeAll(ctx, files, h.Fence)
}

// removeAll works from the end, so the parts of a range that remain are still a chain.
// mayHaveFences is false if the cover's header says that none of its batches is a fence.
func (p pruning) removeAll(ctx context.Context, files []ltxlog.File, mayHaveFences bool) error {
	for _, f := range slices.Backward(files) {
		if err := p.removeOne(ctx, f, mayHaveFences); err != nil {
			return err
		}
		p.removed[f.Key] = true
		delete(p.headers, f.Key)
		delete(p.fileFailures, f.Key)
		p.Stats.Pruned++
		p.Stats.BytesPruned += f.Size
	}
	return nil
}

// removeOne deletes a file. By fence rule 6 a fence becomes an empty marker instead, so that
// a deposed leader's next PUT still finds that key taken.
func (p pruning) removeOne(ctx context.Context, f ltxlog.File, mayHaveFences bool) error {
	fence := f.Level == 0 && f.First == 0
	if f.Level == 0 && mayHaveFences && !fence {
		h, err := p.log.Header(ctx, f)
		if ltxlog.Gone(err) {
			return nil
		} else if err != nil && !ltxlog.Unusable(err) {
			return err
		}
		fence = h.Fence || err != nil // a damaged batch may be a fence
	}
	if fence {
		_, err := p.log.Store.Put(ctx, f.Key, store.Bytes(nil), store.Condition{})
		return err
	}
	return p.log.Store.Delete(ctx, f.Key)
}
