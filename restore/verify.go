package restore

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// VerifyOptions are the options of Verify. All may be left zero.
type VerifyOptions struct {
	// Endpoint and Region are as in ToFileOptions.
	Endpoint, Region string
	// Check, if set, is given a copy of the newest state in os.TempDir, to run PRAGMA
	// integrity_check or the application's own checks on. The text of its error becomes one
	// of VerifyResult.Problems. The copy is removed afterwards. Check is not called if no
	// state can be restored.
	Check func(ctx context.Context, path string) error
	// Progress, if set, is called with the bytes read so far, one call at a time. It runs
	// from 0 twice: for all the files, and then for those that the newest state needs.
	Progress func(done, total int64)
}

// VerifyResult is what Verify found. Its JSON is part of that of `walrust verify --json`.
type VerifyResult struct {
	// Database is the name of the log in the replica.
	Database string `json:"-"`
	// Objects and Bytes measure the files that were read.
	Objects int   `json:"objects"`
	Bytes   int64 `json:"bytes"`
	// TXID and Timestamp are those of the newest state, or zero if that cannot be restored.
	TXID      uint64    `json:"txid"`
	Timestamp time.Time `json:"timestamp,omitzero"`
	// Problems has a sentence for each fault. If there are none, the log is sound and
	// its newest state can be restored.
	Problems []string `json:"problems"`
}

// Verify reads every file of the database at url, checks that the files form one history,
// and replays the newest state.
//
// Damage is reported in VerifyResult.Problems, and is not an error: an error says that
// Verify could not finish, or had nothing to check. Nothing in a bucket shows that the newest
// batches have been deleted, so compare the TXID with the leader's.
//
// A log with no LTX files can restore nothing: the database has never been written to, or
// its files have all been deleted. Verify then returns an error that matches ErrEmpty,
// together with a result that has this as its one problem.
func Verify(ctx context.Context, url string, options VerifyOptions) (VerifyResult, error) {
	log, err := locate.Log(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return VerifyResult{}, err
	}
	defer store.Close(log.Store)
	result, err := VerifyLog(ctx, log, options)
	if err == nil && result.TXID == 0 && len(result.Problems) == 0 {
		err = &wordedError{log.Name + " has no LTX files, so there is nothing to restore", ErrEmpty}
		result.Problems = []string{err.Error()}
	}
	return result, err
}

// VerifyLog is Verify for a log that is already open, except that it finds no fault with
// an empty log.
func VerifyLog(ctx context.Context, log *ltxlog.Log, options VerifyOptions) (VerifyResult, error) {
	var trial *os.File
	if options.Check != nil {
		dir, err := os.MkdirTemp("", "walrust-verify-")
		if err == nil {
			defer os.RemoveAll(dir)
			trial, err = os.Create(filepath.Join(dir, "trial.db"))
		}
		if err != nil {
			return VerifyResult{}, fmt.Errorf("make room for the trial restore; TMPDIR picks where: %w", err)
		}
		defer trial.Close()
	}
	a := &audit{log: log, progress: options.Progress, VerifyResult: VerifyResult{Database: log.Name, Problems: []string{}}}
	if err := a.run(ctx, trial); err != nil {
		return VerifyResult{}, err
	}
	if options.Check != nil && a.TXID != 0 {
		if err := options.Check(ctx, trial.Name()); err != nil {
			a.problem("%v", err)
		}
	}
	// A check that was cut short has found nothing about the log.
	if err := ctx.Err(); err != nil {
		return VerifyResult{}, err
	}
	return a.VerifyResult, nil
}
