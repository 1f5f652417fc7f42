package shipper

import (
	"cmp"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

// catalog is what a compactor believes the log to hold: the files of each level in
// order of their last batch. It leaves out the empty markers of expired fences.
type catalog [ltxlog.LastRangeLevel + 1][]ltxlog.File

func compareLast(f ltxlog.File, n batch.Number) int { return cmp.Compare(f.Last, n) }

func sortedByFirst(files []ltxlog.File) []ltxlog.File {
	return slices.SortedFunc(slices.Values(files), func(a, b ltxlog.File) int { return cmp.Compare(a.First, b.First) })
}

// add records files, except markers.
func (c *catalog) add(files ...ltxlog.File) {
	for _, f := range files {
		if f.Size > 0 && f.Level < len(c) {
			i, _ := slices.BinarySearchFunc(c[f.Level], f.Last+1, compareLast)
			c[f.Level] = slices.Insert(c[f.Level], i, f)
		}
	}
}

// drop forgets the files with these keys.
func (c *catalog) drop(keys map[string]bool) {
	for level := range c {
		c[level] = slices.DeleteFunc(c[level], func(f ltxlog.File) bool { return keys[f.Key] })
	}
}

func (c *catalog) all() []ltxlog.File { return slices.Concat(c[:]...) }

// ending returns the files of a level whose last batch lies from first to last.
func (c *catalog) ending(level int, first, last batch.Number) []ltxlog.File {
	low, _ := slices.BinarySearchFunc(c[level], first, compareLast)
	high, _ := slices.BinarySearchFunc(c[level], last+1, compareLast)
	return c[level][low:high]
}

// inside returns the batches and lower ranges that a range holds, oldest and lowest first.
func (c *catalog) inside(r ltxlog.File) (parts []ltxlog.File) {
	for level := range r.Level {
		for _, f := range c.ending(level, r.First, r.Last) {
			if level != ltxlog.SnapshotLevel && f.First >= r.First {
				parts = append(parts, f)
			}
		}
	}
	slices.SortStableFunc(parts, func(a, b ltxlog.File) int { return cmp.Compare(a.Last, b.Last) })
	return parts
}

// snapshots returns the files that hold the whole database, oldest first. Batch 0 is one.
func (c *catalog) snapshots() []ltxlog.File {
	return slices.Concat(c.ending(0, 0, 0), c[ltxlog.SnapshotLevel])
}

// head returns the newest batch.
func (c *catalog) head() (n batch.Number, ok bool) {
	if len(c[0]) == 0 {
		return 0, false
	}
	return c[0][len(c[0])-1].Last, true
}
