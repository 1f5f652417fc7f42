package sim

import (
	"context"
	"io"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/shipper"
)

// maybeRetain prunes in one of two ways. The model is the harshest that fence rule 6
// allows: at any time, in any order, with any delay between deciding and deleting.
// The other is the real compactor, several at once, keeping as little as it can.
func (w *world) maybeRetain() {
	switch {
	case !w.chance(w.retaining):
	case w.realCompactors:
		w.after(w.between(0, w.pruneDelay), w.compact)
	default:
		w.after(w.between(0, w.pruneDelay), w.retain)
	}
}

const maxCompactors = 3

// compact runs a pass of an idle compactor, whose idea of the log may be long out of date.
func (w *world) compact() {
	if len(w.idleCompactors) == 0 && w.compactors < maxCompactors {
		w.compactors++
		w.idleCompactors = append(w.idleCompactors, w.newCompactor())
	}
	if w.healed || len(w.idleCompactors) == 0 {
		return
	}
	k := w.idleCompactors[0]
	w.idleCompactors = w.idleCompactors[1:]
	w.spawn("compactor", new(time.Duration), func() {
		if err := k.Pass(context.Background()); err != nil {
			w.logf("compactor: %v", err)
		}
		for what, count := range map[string]int{"snapshot": k.Stats.Snapshots, "range": k.Stats.Ranges, "pruning": k.Stats.Pruned} {
			if count > 0 {
				w.reach("compactor: " + what)
			}
		}
		w.idleCompactors = append(w.idleCompactors, k)
	})
}

func (w *world) newCompactor() *shipper.Compactor {
	clock := w.newClock()
	clock.skew = 1000 * time.Hour // every file is old
	log := newLog(&bucketClient{w: w}, clock)
	policy := shipper.Policy{Retention: time.Millisecond, BatchRetention: time.Millisecond}
	if w.chance(0.2) {
		policy.SnapshotInterval = 10_000 * time.Hour
	}
	return shipper.NewCompactor(log, shipper.CompactorConfig{Policy: policy,
		Check: func(ctx context.Context, f ltxlog.File) (batch.Info, error) {
			header, err := log.Header(ctx, f)
			return batch.Info{Header: header}, err
		},
		Merge: func(ctx context.Context, sources []ltxlog.File, target ltxlog.File) (int64, error) {
			return mergeHeaders(ctx, log, sources, target)
		}})
}

// mergeHeaders does what merge.Streaming does, for files with no pages.
func mergeHeaders(ctx context.Context, log *ltxlog.Log, sources []ltxlog.File, target ltxlog.File) (int64, error) {
	var headers []batch.Header
	var last batch.Info
	err := log.Fetch(ctx, sources, func(r io.Reader) error {
		info, err := decode(r)
		if err == nil && len(headers) > 0 {
			err = last.Position().Joins(info.Header)
		}
		headers, last = append(headers, info.Header), info
		return err
	})
	if err == nil {
		err = log.Prove(ctx, last.Header)
	}
	if err != nil {
		return 0, err
	}
	data := encode(batch.Info{Header: merge.Header(headers), Post: last.Post})
	_, err = log.Store.Put(ctx, target.Key, store.Bytes(data), store.Condition{Absent: true})
	return int64(len(data)), err
}

// retain writes a snapshot, and prunes what it covers.
func (w *world) retain() {
	if w.healed {
		return
	}
	last := batch.Number(max(len(w.history)-1-pick(&w.scheduler, 0, 0, 0, 1, 3), 0))
	key := w.snapshot(last)
	w.reach("retention")
	prune := func(do func()) { w.after(w.between(0, w.pruneDelay), do) }
	for _, old := range w.bucket.list(snapshotDir, "", 0) {
		if old.Key < key {
			prune(func() { w.bucket.remove(old.Key) })
		}
	}
	files := w.bucket.list(batchDir, "", 0)
	for i, file := range files {
		if file.Size > 0 && batchOf(file.Key) <= last && i < len(files)-1 && !w.chance(0.1) {
			prune(func() { w.expire(batchOf(file.Key)) })
		}
	}
}

func (w *world) snapshot(last batch.Number) (key string) {
	info := w.history[last].Info
	info.First, info.Pre = 0, 0
	key = snapshotDir + ltx.FormatFilename(1, last.MaxTXID())
	_, _ = w.bucket.put(key, encode(info), store.Condition{}) // fails only on a condition
	w.logf("retention: snapshot up to batch %d", last)
	return key
}

func (w *world) expire(n batch.Number) {
	key := batchKey(n)
	if fence := n == 0 || w.history[n].Epoch != w.history[n-1].Epoch; fence {
		w.logf("retention: empties batch %d", n)
		_, _ = w.bucket.put(key, nil, store.Condition{})
		return
	}
	w.logf("retention: deletes batch %d", n)
	w.bucket.remove(key)
}
