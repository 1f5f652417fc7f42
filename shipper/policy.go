package shipper

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// Policy says what history to keep.
type Policy struct {
	// SnapshotInterval is the time between snapshots. At 0 each pass that finds a change writes one.
	SnapshotInterval time.Duration
	// Retention is how far back a restore can go. At 0 nothing expires.
	Retention time.Duration
	// BatchRetention is how long each batch stays a restore point.
	BatchRetention time.Duration
}

const (
	// A range replaces its parts once it is BatchRetention old for each fineStep of
	// time that it spans, and never if it spans more than coarsestStep.
	fineStep     = 5 * time.Minute
	coarsestStep = 2 * time.Hour
)

// replaceAfter returns the age at which a range that covers span of time replaces its parts,
// and whether it ever does.
func (p Policy) replaceAfter(span time.Duration) (age time.Duration, ever bool) {
	steps := max(float64(span)/float64(fineStep), 1)
	return time.Duration(min(steps*float64(p.BatchRetention), float64(never))), span <= coarsestStep
}

// never is a wait that no process lives to see.
const never = 100 * 365 * 24 * time.Hour

// minPause is the least time between passes.
func (p Policy) minPause() time.Duration {
	pause := min(10*time.Second, p.SnapshotInterval/2, p.BatchRetention/2)
	if p.Retention > 0 {
		pause = min(pause, p.Retention/2)
	}
	return max(pause, 50*time.Millisecond)
}

// retentionRecord is {db}/retention.json. It lets `walrust compact` keep what the leader would.
type retentionRecord struct {
	Format             int     `json:"format"`
	RetentionSecs      float64 `json:"retention_secs"`
	BatchRetentionSecs float64 `json:"batch_retention_secs"`
}

const retentionFormat = 1

// RecordedPolicy returns the retention that a leader last recorded, if one has.
func RecordedPolicy(ctx context.Context, log *ltxlog.Log) (p Policy, found bool, err error) {
	var r retentionRecord
	if _, err := store.GetJSON(ctx, log.Store, log.RetentionKey(), &r); errors.Is(err, store.ErrNotFound) {
		return p, false, nil
	} else if err != nil {
		return p, false, err
	}
	valid := func(secs float64) bool { return secs >= 0.001 && secs <= never.Seconds() }
	if r.Format != retentionFormat || !valid(r.RetentionSecs) || !valid(r.BatchRetentionSecs) {
		return p, false, fmt.Errorf("%s is damaged, or from a later walrust: upgrade, or give both --retention and --batch-retention", log.RetentionKey())
	}
	return Policy{Retention: time.Duration(r.RetentionSecs * 1e9), BatchRetention: time.Duration(r.BatchRetentionSecs * 1e9)}, true, nil
}

// RecordPolicy stores p's retention in the bucket, unless the same is already there.
func RecordPolicy(ctx context.Context, log *ltxlog.Log, p Policy) error {
	want, have := retentionRecord{retentionFormat, p.Retention.Seconds(), p.BatchRetention.Seconds()}, retentionRecord{}
	if _, err := store.GetJSON(ctx, log.Store, log.RetentionKey(), &have); err == nil && have == want {
		return nil
	}
	_, err := store.PutJSON(ctx, log.Store, log.RetentionKey(), want, store.Condition{})
	return err
}
