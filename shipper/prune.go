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

// pruning is one round of deletes.
type pruning struct {
	*Compactor
	removed map[string]bool
}

func (k *Compactor) prune(ctx context.Context) error {
	p := pruning{k, map[string]bool{}}
	for _, step := range []func(context.Context) error{p.coarsen, p.expire} {
		err := step(ctx)
		if k.files.drop(p.removed); err != nil {
			return fmt.Errorf("prune the log, which grows until this is mended: %w", err)
		}
	}
	return nil
}

// reached reports whether t has come, and otherwise plans a pass for it.
func (p pruning) reached(t time.Time) bool {
	if p.now().Before(t) {
		p.wake(t)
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
			if err == nil && !p.reached(h.Time().Add(p.BatchRetention)) {
				break // the rest are younger
			}
			var begun batch.Header
			if err == nil {
				begun, err = p.header(ctx, p.opening(parts[0]))
			}
			if age, ever := p.replaceAfter(h.Time().Sub(begun.Time())); err == nil && ever && p.reached(h.Time().Add(age)) {
				err = p.replace(ctx, parts, r)
			}
			if err != nil && (ltxlog.Gone(err) || !ltxlog.Unusable(err)) {
				return err
			}
		}
		p.files.drop(p.removed)
	}
	return nil
}

// opening returns a file cut no later than the first batch in part. A range has
// only the time of its last batch, so the point before it has to do.
func (p pruning) opening(part ltxlog.File) ltxlog.File {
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
	if files = p.removable(files); len(files) == 0 {
		return nil
	}
	if p.sound == cover.Key {
		return p.remove(ctx, files, cover)
	}
	info, err := p.Check(ctx, cover)
	if p.strike(err) { // once may be the network
		info, err = p.Check(ctx, cover)
		p.strike(err)
	}
	if err != nil {
		return err
	}
	p.sound = cover.Key
	return p.removeAll(ctx, files, info.Fence)
}

// expire removes what lies before the base, the newest snapshot from before the
// window, and thins the snapshots after it.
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
		if times[i] = h.Time(); i == base+1 && p.reached(times[i].Add(p.Retention)) {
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

func (p pruning) removeBefore(ctx context.Context, base ltxlog.File) error {
	expired := slices.DeleteFunc(p.files.all(), func(f ltxlog.File) bool { return f.First == 0 || f.Last > base.Last })
	// Snapshots go first, from the oldest, so that none is left with a hole after it.
	for _, s := range slices.Backward(p.files.snapshots()) {
		if s.Last < base.Last {
			expired = append(expired, s)
		}
	}
	return p.replace(ctx, expired, base)
}

// thin keeps two snapshots in each window, to be its next bases, and the newest.
// The ranges give the points between them.
func (p pruning) thin(ctx context.Context, snapshots []ltxlog.File, times []time.Time) error {
	for kept, i := 0, 1; i < len(snapshots)-1; i++ {
		// Near the end of the window another keeper may be about to make it the base.
		if times[i].Sub(times[kept]) >= p.Retention/2 || p.now().Sub(times[i]) > p.Retention*3/4 {
			kept = i
			continue
		}
		if !p.reached(times[i+1].Add(p.BatchRetention)) { // a restore may be reading it
			return nil
		}
		if !p.bridged(snapshots[kept].Last+1, snapshots[i].Last) {
			kept = i
		} else if err := p.remove(ctx, snapshots[i:i+1], snapshots[i+1]); err != nil {
			return err
		}
	}
	return nil
}

// bridged reports whether batches and ranges hold every batch from first to last.
func (p pruning) bridged(first, last batch.Number) bool {
	for _, f := range byFirst(p.usable(p.files.all())) {
		if f.First > 0 && f.First <= first {
			first = max(first, f.Last+1)
		}
	}
	return first > last
}

// removable leaves out the newest batch, by fence rule 6.
func (p pruning) removable(files []ltxlog.File) []ltxlog.File {
	head, _ := p.files.head()
	return slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool {
		return p.removed[f.Key] || (f.Level == 0 && f.Last == head)
	})
}

// remove prunes files that cover holds.
func (p pruning) remove(ctx context.Context, files []ltxlog.File, cover ltxlog.File) error {
	if files = p.removable(files); len(files) == 0 {
		return nil
	}
	// Read afresh: nothing goes on the word of an old listing.
	h, err := p.log.Header(ctx, cover)
	if err != nil {
		return err
	}
	return p.removeAll(ctx, files, h.Fence)
}

// removeAll works from the end, so the parts of a range that remain are still a chain.
func (p pruning) removeAll(ctx context.Context, files []ltxlog.File, amongFences bool) error {
	for _, f := range slices.Backward(files) {
		if err := p.removeOne(ctx, f, amongFences); err != nil {
			return err
		}
		p.removed[f.Key] = true
		delete(p.headers, f.Key)
		delete(p.strikes, f.Key)
		p.Stats.Pruned, p.Stats.BytesPruned = p.Stats.Pruned+1, p.Stats.BytesPruned+f.Size
	}
	return nil
}

// removeOne deletes a file, or by fence rule 6 leaves an empty marker in the place of a fence.
func (p pruning) removeOne(ctx context.Context, f ltxlog.File, amongFences bool) error {
	fence := f.Level == 0 && f.First == 0
	if f.Level == 0 && amongFences && !fence {
		h, err := p.log.Header(ctx, f)
		if ltxlog.Gone(err) {
			return nil
		} else if err != nil && !ltxlog.Unusable(err) {
			return err
		}
		fence = h.Fence || err != nil
	}
	if fence {
		_, err := p.log.Store.Put(ctx, f.Key, store.Bytes(nil), store.Condition{})
		return err
	}
	return p.log.Store.Delete(ctx, f.Key)
}
