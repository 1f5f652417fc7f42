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
	"github.com/walrust-go/walrust/restore"
)

// CompactorConfig is what a Keeper works with.
type CompactorConfig struct {
	Policy
	Merge merge.Func
	// Check reads a whole file, as Log.Check does.
	Check func(context.Context, ltxlog.File) (batch.Info, error)
	// Repair, if set, writes a snapshot from somewhere other than the log.
	Repair func(ctx context.Context, damage error) (ltxlog.File, error)
}

// CompactionStats counts a keeper's work.
type CompactionStats struct {
	Snapshots    int   `json:"snapshots_written"`
	Ranges       int   `json:"ranges_written"`
	BytesWritten int64 `json:"bytes_written"`
	Pruned       int   `json:"files_pruned"`
	BytesPruned  int64 `json:"bytes_pruned"`
	Swept        int   `json:"uploads_aborted"`
}

// Compactor tends one log. It serves one goroutine, and with Log.Parallel at 0 starts none.
type Compactor struct {
	CompactorConfig
	Stats CompactionStats
	// SnapshotAt is the time of the state that the newest snapshot holds, once known.
	SnapshotAt time.Time

	log     *ltxlog.Log
	files   catalog
	listed  bool
	headers map[string]batch.Header
	strikes map[string]int // against files that a merge could not use
	sound   string         // the key of the last cover that was read whole
	damage  error          // what makes a snapshot urgent

	next       batch.Number // the first batch that no pass has seen
	passedAt   time.Time
	dueAt      time.Time // of work that waits only for time
	failures   int
	pruneAfter time.Time
	pruneError error
	refusals   int
	sweep      bool
}

// NewCompactor returns a keeper whose first pass is due at once.
func NewCompactor(log *ltxlog.Log, config CompactorConfig) *Compactor {
	return &Compactor{CompactorConfig: config, log: log, strikes: map[string]int{}, sweep: true}
}

// AssumeNewLog tells a new keeper that the log holds only batch 0, cut just now.
func (k *Compactor) AssumeNewLog() {
	k.next, k.passedAt, k.SnapshotAt, k.dueAt = 1, k.now(), k.now(), k.now().Add(never)
}

func (k *Compactor) now() time.Time { return k.log.Clock.Now().Round(0) }

// longestBackoff bounds the pause after failures.
const longestBackoff = time.Hour

func (k *Compactor) backoff(failures int) time.Duration {
	return min(k.pause()<<min(failures, 20), longestBackoff)
}

// Due reports, with no request, whether a pass has work when the log has reached
// the batch before next.
func (k *Compactor) Due(next batch.Number) bool {
	now := k.now()
	if next == 0 || now.Sub(k.passedAt).Abs() < k.backoff(k.failures) {
		return false
	}
	grown := next > k.next
	return k.failures > 0 || !now.Before(k.dueAt) || (grown && (next-1)/fanOut > (k.next-1)/fanOut) ||
		(grown && (k.damage != nil || now.Sub(k.SnapshotAt) >= k.SnapshotInterval))
}

// wake notes that there will be work at t.
func (k *Compactor) wake(t time.Time) {
	if t.Before(k.dueAt) {
		k.dueAt = t
	}
}

// passTries bounds how often a pass lists the log again after a file has gone.
const passTries = 4

// Pass does the work that is due. Every step is tried, whichever fails.
func (k *Compactor) Pass(ctx context.Context) (err error) {
	for range passTries {
		if err = k.pass(ctx); err != nil {
			k.listed = false
		}
		if !ltxlog.Gone(err) && !errors.Is(err, store.ErrCondition) {
			break
		}
	}
	if k.passedAt, k.failures = k.now(), k.failures+1; err == nil {
		k.failures = 0
	}
	return errors.Join(err, k.pruneError)
}

func (k *Compactor) pass(ctx context.Context) error {
	k.dueAt = k.now().Add(never)
	if err := k.list(ctx); err != nil {
		return fmt.Errorf("list the log: %w", err)
	}
	if _, ok := k.files.head(); !ok {
		return nil
	}
	// Ranges first, so that a snapshot has few sources.
	err := errors.Join(k.compact(ctx), k.snapshot(ctx))
	if k.now().Before(k.pruneAfter) {
		k.wake(k.pruneAfter)
		return err
	}
	pruneErr := k.prune(ctx)
	if ltxlog.Gone(pruneErr) {
		return errors.Join(err, pruneErr)
	}
	// A store that denies deletes must not slow compaction.
	if k.pruneError = errors.Join(pruneErr, k.sweepUploads(ctx)); k.pruneError == nil {
		k.refusals = 0
	} else {
		k.refusals++
		k.pruneAfter = k.now().Add(k.backoff(k.refusals))
		k.wake(k.pruneAfter)
	}
	return err
}

// list reads the whole log once, and after that only the new batches.
func (k *Compactor) list(ctx context.Context) error {
	var files []ltxlog.File
	var err error
	if k.listed {
		files, err = k.log.From(ctx, k.next, 0)
	} else if files, err = k.log.All(ctx); err == nil {
		k.files, k.headers = catalog{}, map[string]batch.Header{}
	}
	if err != nil {
		return err
	}
	// Another keeper has been at work if the new batches do not follow on.
	if k.listed && len(files) > 0 && (int(ltxlog.Newest(files)+1-k.next) != len(files) || files[0].Size == 0) {
		k.listed = false
		return k.list(ctx)
	}
	k.files.add(files...)
	head, ok := k.files.head()
	if k.next = head + 1; ok && !k.listed {
		_, k.damage = restore.Chain(k.log, k.usable(k.files.all()), 0, head)
	}
	k.listed = ok
	return nil
}

// header reads a file's header, once.
func (k *Compactor) header(ctx context.Context, f ltxlog.File) (batch.Header, error) {
	if h, ok := k.headers[f.Key]; ok {
		return h, nil
	}
	h, err := k.log.Header(ctx, f)
	if err == nil {
		k.headers[f.Key] = h
	}
	k.strike(err)
	return h, err
}

// strikesOut is how often a file must fail to count as damaged. Once may be the network.
const strikesOut = 2

// strike reports whether err blames a file, and counts it against that file.
func (k *Compactor) strike(err error) bool {
	var file *ltxlog.FileError
	if !ltxlog.Unusable(err) || !errors.As(err, &file) {
		return false
	}
	if k.strikes[file.Key]++; k.strikes[file.Key] == strikesOut && !ltxlog.Gone(err) {
		k.damage = err
	}
	return true
}

func (k *Compactor) usable(files []ltxlog.File) []ltxlog.File {
	return slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool { return k.strikes[f.Key] >= strikesOut })
}

// abandonedAfter is the age of an unfinished upload at which it is aborted.
const abandonedAfter = 24 * time.Hour

func (k *Compactor) sweepUploads(ctx context.Context) error {
	streamer, ok := k.log.Store.(store.Streamer)
	if !ok || !k.sweep {
		return nil
	}
	age := abandonedAfter
	if k.Retention > 0 {
		age = min(age, k.Retention)
	}
	swept, err := streamer.Sweep(ctx, k.log.Name+"/", k.now().Add(-age))
	if k.Stats.Swept, k.sweep = k.Stats.Swept+swept, false; err != nil {
		return fmt.Errorf("abort abandoned uploads: %w", err)
	}
	return nil
}
