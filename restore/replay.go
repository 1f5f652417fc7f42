package restore

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

// Target is a database being built from a chain of files.
type Target interface {
	// Reset empties the database.
	Reset() error
	// Apply adds the next file. After an error the target needs a Reset.
	Apply(io.Reader) error
}

// Progress is called with how many of the chain's bytes have been read.
type Progress func(done, total int64)

// maxReplayTries bounds how often a replay plans again after a file has gone or has
// arrived damaged.
const maxReplayTries = 16

// maxHoleTries is how often a replay must find a hole to believe it. The levels of the log
// are not listed at one instant, so a compaction can look like a hole.
const maxHoleTries = 3

// Replay builds the newest state of the log in target. progress may be nil.
func Replay(ctx context.Context, log *ltxlog.Log, target Target, progress Progress) error {
	return ReplayTo(ctx, log, Goal{}, target, progress)
}

// ReplayTo builds the state that Plan picks. A file that fails twice is left out,
// if other files can take its place.
func ReplayTo(ctx context.Context, log *ltxlog.Log, goal Goal, target Target, progress Progress) error {
	// By key: the files that have failed once, and those that have failed twice.
	suspect, avoid := map[string]bool{}, map[string]bool{}
	var cause error // the damage that led to avoiding a file
	for try := 1; ; try++ {
		chain, err := Plan(ctx, log, goal, avoid)
		if err != nil && cause != nil {
			return cause
		}
		if err == nil {
			err = applyChain(ctx, log, chain, goal, target, progress)
		}
		var file *ltxlog.FileError
		switch {
		case try == maxReplayTries:
			return err
		case ltxlog.Unusable(err) && errors.As(err, &file):
			if suspect[file.Key] {
				avoid[file.Key], cause = true, err
			}
			suspect[file.Key] = true
		case errors.Is(err, ErrHole) && try < maxHoleTries:
		case ltxlog.Gone(err): // pruned since the plan was made
		default:
			return err
		}
	}
}

// applyChain resets target and applies chain to it.
func applyChain(ctx context.Context, log *ltxlog.Log, chain []ltxlog.File, goal Goal, target Target, progress Progress) error {
	if err := target.Reset(); err != nil {
		return err
	}
	counter := &countingReader{progress: progress}
	for _, file := range chain {
		counter.total += file.Size
	}
	var last batch.Header
	applied := 0
	err := log.Fetch(ctx, chain, func(r io.Reader) (err error) {
		if progress != nil {
			counter.r, r = r, counter
		}
		if last, r, err = batch.PeekStream(r); err != nil {
			return err
		}
		if err := chain[applied].Holds(last); err != nil {
			return err
		}
		applied++
		if applied == len(chain) && !goal.Time.IsZero() && last.After(goal.Time) {
			// The plan found this header early enough, but no checksum covers a header
			// that is read alone.
			return fmt.Errorf("%w: two reads gave it different times", batch.ErrDamaged)
		}
		return target.Apply(r)
	})
	if err != nil {
		return err
	}
	return log.Prove(ctx, last)
}

type countingReader struct {
	r           io.Reader
	done, total int64
	progress    Progress
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.done += int64(n)
	c.progress(c.done, c.total)
	return n, err
}
