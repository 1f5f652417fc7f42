package shipper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/internal/store"
)

// CompactOptions are the options of Compact. All may be left zero.
type CompactOptions struct {
	// Endpoint and Region locate an S3-compatible store. The defaults come from the URL,
	// then $WALRUST_ENDPOINT and $WALRUST_REGION, then as in the AWS CLI.
	Endpoint, Region string
	// Retention is how far back a restore can go. The default is what the last leader
	// recorded. If none has, nothing expires. Below an hour it must be whole seconds, which
	// catches a number that lacks its unit.
	Retention time.Duration
	// BatchRetention is how long each batch stays a restore point. The default is what
	// the last leader recorded, or else an hour. It has the same check as Retention.
	BatchRetention time.Duration
	// AllowAnyRetention turns that check off, for durations that were parsed with their units.
	AllowAnyRetention bool
	// Progress, if set, is called with the bytes written so far of the file being merged,
	// one call at a time. total is 0, since the size is not known ahead.
	Progress func(done, total int64)
}

// CompactResult is what Compact did. Its JSON is that of `walrust compact --json`.
type CompactResult struct {
	SnapshotsWritten int   `json:"snapshots_written"`
	RangesWritten    int   `json:"ranges_written"`
	BytesWritten     int64 `json:"bytes_written"`
	FilesPruned      int   `json:"files_pruned"`
	BytesPruned      int64 `json:"bytes_pruned"`
	// UploadsAborted counts the abandoned multipart uploads that were removed.
	UploadsAborted int `json:"uploads_aborted"`
	// Retention is the retention that applied, or 0 if nothing could expire.
	Retention time.Duration `json:"-"`
}

// Compact merges the batches of a database into ranges, writes a snapshot if the database
// has changed, and prunes what has expired. url is the replica's URL followed by the
// database's name. The leader does the same in the background, and Compact is safe beside it.
//
// Compact does as much as it can: a store that denies deletes still gets its snapshot. So a
// result can come with an error. The result is nil only if the work never began, as when
// the error matches restore.ErrNoDatabase.
func Compact(ctx context.Context, url string, options CompactOptions) (*CompactResult, error) {
	if err := errors.Join(options.checkRetention("Retention", options.Retention), options.checkRetention("BatchRetention", options.BatchRetention)); err != nil {
		return nil, err
	}
	log, err := locate.Log(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return nil, err
	}
	defer store.Close(log.Store)
	if log.Foreign {
		return nil, errors.New("that is a Litestream backup, which walrust only reads: restore it, and open the file with walrust")
	}
	policy, err := options.policy(ctx, log)
	if err != nil {
		return nil, err
	}
	compactor := NewCompactor(log, CompactorConfig{Policy: policy, Check: log.Check, Merge: merge.Streaming(log, os.TempDir, options.Progress)})
	err = compactor.Pass(ctx)
	stats := compactor.Stats
	return &CompactResult{SnapshotsWritten: stats.Snapshots, RangesWritten: stats.Ranges, BytesWritten: stats.BytesWritten,
		FilesPruned: stats.Pruned, BytesPruned: stats.BytesPruned, UploadsAborted: stats.UploadsAborted, Retention: policy.Retention}, err
}

// checkRetention refuses a number that lacks its unit, which would prune all history. A count
// of days, seconds or milliseconds, read as nanoseconds, is far below an hour, and almost never
// whole seconds: 30 days in milliseconds are 2.592 s.
func (o CompactOptions) checkRetention(name string, d time.Duration) error {
	if d < 0 || (d < time.Hour && d%time.Second != 0 && !o.AllowAnyRetention) {
		return fmt.Errorf("a %s of %s is too short, or lacks its unit: give whole seconds, as in 30*24*time.Hour, "+
			"or 0 for what the last leader recorded", name, d)
	}
	return nil
}

// policy fills what the options leave zero from the retention that the last leader recorded.
func (o CompactOptions) policy(ctx context.Context, log *ltxlog.Log) (Policy, error) {
	recorded, _, err := RecordedPolicy(ctx, log)
	if err != nil && (o.Retention == 0 || o.BatchRetention == 0) {
		return Policy{}, err
	}
	// The limit keeps the policy's arithmetic from overflow.
	return Policy{Retention: min(cmp.Or(o.Retention, recorded.Retention), never),
		BatchRetention: min(cmp.Or(o.BatchRetention, recorded.BatchRetention, config.DefaultBatchRetention), never)}, nil
}
