package sim

import (
	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/batch"
	"github.com/walrust-go/walrust/internal/store"
)

// retention models the harshest pruning that fence rule 6 allows: at any time, in
// any order, with any delay between deciding and deleting.
type retention struct {
	// Each of these removes one half of the rule.
	dropsNewest, dropsFences bool
}

func (w *world) maybeRetain() {
	if w.chance(w.retaining) {
		w.after(w.between(0, w.pruneDelay), w.retain)
	}
}

// retain writes a snapshot, and prunes what it covers.
func (w *world) retain() {
	if w.healed {
		return
	}
	last := batch.Number(max(len(w.history)-1-pick(&w.scheduler, 0, 0, 0, 1, 3), 0))
	key := w.snapshot(last)
	w.note("retention")
	prune := func(do func()) { w.after(w.between(0, w.pruneDelay), do) }
	for _, old := range w.bucket.list(snapshotDir, "", 0) {
		if old.Key < key {
			prune(func() { w.bucket.remove(old.Key) })
		}
	}
	files := w.bucket.list(batchDir, "", 0)
	for i, file := range files {
		if file.Size > 0 && batchOf(file.Key) <= last && (i < len(files)-1 || w.dropsNewest) && !w.chance(0.1) {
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
	if fence := n == 0 || w.history[n].Epoch != w.history[n-1].Epoch; fence && !w.dropsFences {
		w.logf("retention: empties batch %d", n)
		_, _ = w.bucket.put(key, nil, store.Condition{})
		return
	}
	w.logf("retention: deletes batch %d", n)
	w.bucket.remove(key)
}
