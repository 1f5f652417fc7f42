package shipper

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/backoff"
	"github.com/walrust-go/walrust/restore"
)

// CompactorConfig is what a Compactor works with.
type CompactorConfig struct {
	Policy
	// Merge writes one file from a chain of others.
	Merge merge.Func
	// Check reads a whole file, as Log.Check does.
	Check func(context.Context, ltxlog.File) (batch.Info, error)
	// Repair, if set, writes a snapshot from somewhere other than the log.
	Repair func(ctx context.Context, damage error) (ltxlog.File, error)
}

// CompactionStats counts a compactor's work.
type CompactionStats struct {
	Snapshots, Ranges int // files written
	BytesWritten      int64
	Pruned            int // files
	BytesPruned       int64
	UploadsAborted    int
}

// Compactor writes the ranges and snapshots of one log, and prunes it. Several may work on
// one log at once. Each serves one goroutine, and with Log.Parallel at 0 starts none.
type Compactor struct {
	CompactorConfig
	Stats CompactionStats
	// SnapshotAt is the time of the state that the newest snapshot holds, once known.
	SnapshotAt time.Time

	log *ltxlog.Log

	// What is known about the log. The maps are by key.
	files        catalog
	listed       bool         // files is complete up to next
	next         batch.Number // the first batch that no pass has seen
	headers      map[string]batch.Header
	fileFailures map[string]int // how often a file's content was unusable
	checkedCover string         // the key of the last file that Check found sound
	damage       error          // a hole or a damaged file, which makes a snapshot due at once

	// When to work.
	passedAt      time.Time // when the last pass ended
	dueAt         time.Time // the earliest work that waits only for time
	failures      int       // of the latest passes, in a row
	pruneFailures int       // of the latest rounds of pruning, in a row
	pruneError    error     // of the last round, reported by each pass until the next round
	pruneAfter    time.Time // no round starts before then
	sweepDue      bool
}

// NewCompactor returns a compactor whose first pass is due at once.
func NewCompactor(log *ltxlog.Log, config CompactorConfig) *Compactor {
	return &Compactor{CompactorConfig: config, log: log, fileFailures: map[string]int{}, sweepDue: true}
}

// AssumeNewLog tells a new compactor that the log holds only batch 0, sealed just now.
func (c *Compactor) AssumeNewLog() {
	c.next, c.passedAt, c.SnapshotAt, c.dueAt = 1, c.now(), c.now(), c.now().Add(never)
}

// now has no monotonic reading, because it is compared with times from the bucket.
func (c *Compactor) now() time.Time { return c.log.Clock.Now().Round(0) }

// maxPassBackoff bounds the pause after failures.
const maxPassBackoff = time.Hour

func (c *Compactor) pauseAfter(failures int) time.Duration {
	return backoff.Policy{First: c.minPause(), Max: maxPassBackoff}.Pause(failures)
}

// Due reports, with no request, whether a pass has work when the log has reached
// the batch before next.
func (c *Compactor) Due(next batch.Number) bool {
	now := c.now()
	if next == 0 || now.Sub(c.passedAt).Abs() < c.pauseAfter(c.failures) {
		return false
	}
	grown := next > c.next
	rangeFilled := (next-1)/fanOut > (c.next-1)/fanOut
	snapshotDue := c.damage != nil || now.Sub(c.SnapshotAt) >= c.SnapshotInterval
	return c.failures > 0 || !now.Before(c.dueAt) || (grown && (rangeFilled || snapshotDue))
}

// schedule makes a pass due no later than t.
func (c *Compactor) schedule(t time.Time) {
	if t.Before(c.dueAt) {
		c.dueAt = t
	}
}

// maxPassTries bounds how often a pass lists the log again after another compactor has
// removed or written a file.
const maxPassTries = 4

// Pass does the work that is due. It tries ranges, a snapshot and pruning, even if one of
// them fails.
func (c *Compactor) Pass(ctx context.Context) (err error) {
	for range maxPassTries {
		if err = c.pass(ctx); err != nil {
			c.listed = false
		}
		if !ltxlog.Gone(err) && !errors.Is(err, store.ErrCondition) {
			break
		}
	}
	c.passedAt = c.now()
	c.failures++
	if err == nil {
		c.failures = 0
	}
	return errors.Join(err, c.pruneError)
}

func (c *Compactor) pass(ctx context.Context) error {
	c.dueAt = c.now().Add(never)
	if err := c.list(ctx); err != nil {
		return fmt.Errorf("list the log: %w", err)
	}
	if _, ok := c.files.head(); !ok {
		return nil
	}
	// Ranges first, so that a snapshot has few sources.
	err := errors.Join(c.writeRanges(ctx), c.snapshotIfDue(ctx))
	if c.now().Before(c.pruneAfter) {
		c.schedule(c.pruneAfter)
		return err
	}
	pruneErr := c.prune(ctx)
	if ltxlog.Gone(pruneErr) {
		return errors.Join(err, pruneErr)
	}
	// Pruning backs off on its own, so that a store that denies deletes does not slow merging.
	c.pruneError = errors.Join(pruneErr, c.sweepUploads(ctx))
	if c.pruneError == nil {
		c.pruneFailures = 0
	} else {
		c.pruneFailures++
		c.pruneAfter = c.now().Add(c.pauseAfter(c.pruneFailures))
		c.schedule(c.pruneAfter)
	}
	return err
}

// list brings the catalog up to date. It lists the whole log once, and after that only the
// new batches.
func (c *Compactor) list(ctx context.Context) error {
	var files []ltxlog.File
	var err error
	if c.listed {
		files, err = c.log.From(ctx, c.next, 0)
	} else {
		files, err = c.log.All(ctx)
	}
	if err != nil {
		return err
	}
	if !c.listed {
		c.files, c.headers = catalog{}, map[string]batch.Header{}
	}
	// Another compactor has been at work if the new batches do not follow on.
	if c.listed && len(files) > 0 && (int(ltxlog.Newest(files)+1-c.next) != len(files) || files[0].Size == 0) {
		c.listed = false
		return c.list(ctx)
	}
	c.files.add(files...)
	head, ok := c.files.head()
	c.next = head + 1
	if ok && !c.listed {
		_, c.damage = restore.Chain(c.log, c.usable(c.files.all()), 0, head)
	}
	c.listed = ok
	return nil
}

// header reads a file's header, and caches it.
func (c *Compactor) header(ctx context.Context, f ltxlog.File) (batch.Header, error) {
	if h, ok := c.headers[f.Key]; ok {
		return h, nil
	}
	h, err := c.log.Header(ctx, f)
	if err == nil {
		c.headers[f.Key] = h
	}
	c.blameFile(err)
	return h, err
}

// maxFileFailures is how often a file must fail to count as damaged. A single failure may
// be the network's fault.
const maxFileFailures = 2

// blameFile reports whether err blames a file, and counts it against that file.
func (c *Compactor) blameFile(err error) bool {
	var file *ltxlog.FileError
	if !ltxlog.Unusable(err) || !errors.As(err, &file) {
		return false
	}
	c.fileFailures[file.Key]++
	if c.fileFailures[file.Key] == maxFileFailures && !ltxlog.Gone(err) {
		c.damage = err
	}
	return true
}

// usable returns files without those that count as damaged.
func (c *Compactor) usable(files []ltxlog.File) []ltxlog.File {
	return slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool { return c.fileFailures[f.Key] >= maxFileFailures })
}

// abandonedAfter is the age of an unfinished upload at which it is aborted.
const abandonedAfter = 24 * time.Hour

// sweepUploads aborts abandoned uploads, on the first pass and after each snapshot.
func (c *Compactor) sweepUploads(ctx context.Context) error {
	streamer, ok := c.log.Store.(store.Streamer)
	if !ok || !c.sweepDue {
		return nil
	}
	age := abandonedAfter
	if c.Retention > 0 {
		age = min(age, c.Retention)
	}
	swept, err := streamer.Sweep(ctx, c.log.Name+"/", c.now().Add(-age), c.log.Owns)
	c.Stats.UploadsAborted += swept
	c.sweepDue = false
	if err != nil {
		return fmt.Errorf("abort abandoned uploads: %w", err)
	}
	return nil
}

// maxSources bounds the memory of a merge.
const maxSources = 256

// mergeInto merges a chain of files into one file of level.
func (c *Compactor) mergeInto(ctx context.Context, sources []ltxlog.File, level int) (err error) {
	target := c.log.FileOf(level, sources[0].First, sources[len(sources)-1].Last)
	if target.Size, err = c.Merge(ctx, sources, target); err != nil {
		return err
	}
	c.recordWritten(target)
	return nil
}

func (c *Compactor) recordWritten(f ltxlog.File) {
	c.files.add(f)
	c.Stats.BytesWritten += f.Size
	if f.Level == ltxlog.SnapshotLevel {
		c.Stats.Snapshots++
		c.damage, c.sweepDue = nil, true
	} else {
		c.Stats.Ranges++
	}
}
