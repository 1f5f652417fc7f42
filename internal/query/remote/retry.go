package remote

import (
	"context"
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/restore"
)

var (
	// ErrNoLog says that the replica has no database of the name asked for.
	ErrNoLog        = errors.New("the replica has no such database: check the replica and name options")
	errTooManyFiles = errors.New("the log has too many files")
)

const (
	// maxPlans bounds the tries of one read, and maxUnattributed the failures among
	// them that no single file caused.
	maxPlans        = 8
	maxUnattributed = 3
	retryPause      = 50 * time.Millisecond
)

// attempt is what the failures of one read have shown so far.
type attempt struct {
	suspect map[string]bool // files to open afresh
	avoid   map[string]bool // files that were damaged twice
}

// retry runs do until it succeeds or there is no other route left to try. first is
// the failure of a try that the caller has made, or nil.
func retry(ctx context.Context, c *cache, first error, do func(attempt) error) error {
	a := attempt{suspect: map[string]bool{}, avoid: map[string]bool{}}
	var damage error // the failure that put a file in a.avoid
	err := first
	if err == nil {
		err = do(a)
	}
	for try, failures := 1, 0; err != nil; try++ {
		file, named := errors.AsType[*ltxlog.FileError](err)
		switch {
		case damage != nil && errors.Is(err, restore.ErrHole):
			return damage
		case try == maxPlans, ctx.Err() != nil, isFinal(err):
			return err
		case named && (errors.Is(err, batch.ErrDamaged) || errors.Is(err, batch.ErrChain)):
			if a.suspect[file.Key] {
				a.avoid[file.Key], damage = true, err
			}
			c.forget(file.Key)
		case named && ltxlog.Gone(err):
		default:
			// Even a hole may pass: the levels are not listed at one instant.
			failures++
			if failures == maxUnattributed {
				return err
			}
			if interrupted := (clock.System{}).Sleep(ctx, retryPause); interrupted != nil {
				return err
			}
		}
		if named {
			a.suspect[file.Key] = true
		}
		err = do(a)
	}
	return nil
}

func isFinal(err error) bool {
	for _, final := range []error{store.ErrSetup, restore.ErrEmpty, restore.ErrTooEarly, ErrNoLog, errTooManyFiles} {
		if errors.Is(err, final) {
			return true
		}
	}
	return false
}
