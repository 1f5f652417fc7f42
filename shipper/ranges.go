package shipper

import (
	"context"
	"fmt"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

// fanOut is how many files of one level make a range of the next. Ranges are
// aligned from batch 1, so every compactor gives them the same names.
const fanOut = 16

// writeRanges writes the ranges that have filled up.
func (c *Compactor) writeRanges(ctx context.Context) error {
	head, _ := c.files.head()
	span := batch.Number(fanOut)
	for level := ltxlog.FirstRangeLevel; level <= ltxlog.LastRangeLevel; level, span = level+1, span*fanOut {
		for last := c.nextRangeEnd(level, span); last <= head; last += span {
			if err := c.writeRange(ctx, level, last-span+1, last); err != nil {
				return fmt.Errorf("compact the log: %w", err)
			}
		}
	}
	return nil
}

// nextRangeEnd returns the last batch of the first range that a level could still gain. A
// range of that level holds span batches.
func (c *Compactor) nextRangeEnd(level int, span batch.Number) batch.Number {
	from, _ := c.files.head()
	var merged batch.Number
	for other, files := range c.files {
		switch {
		case len(files) == 0 || other == ltxlog.SnapshotLevel:
		case other < level:
			from = min(from, files[0].Last)
		default:
			merged = max(merged, files[len(files)-1].Last)
		}
	}
	return (max(from, merged+1) + span - 1) / span * span
}

// writeRange merges the batches from first to last into one file of level. If some are
// missing or damaged, it merges those after the last gap.
func (c *Compactor) writeRange(ctx context.Context, level int, first, last batch.Number) error {
	for {
		var sources []ltxlog.File
		begin := last + 1
		for _, f := range slices.Backward(c.usable(c.files.inside(c.log.FileOf(level, first, last)))) {
			if f.Last+1 == begin {
				sources, begin = append(sources, f), f.First
			}
		}
		slices.Reverse(sources)
		if len(sources) < 2 {
			return nil
		}
		err := c.mergeInto(ctx, sources[max(len(sources)-maxSources, 0):], level)
		blamed := c.blameFile(err)
		if !blamed { // the loop ends, since a file blamed often enough is left out
			return err
		}
	}
}
