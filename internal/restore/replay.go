// Package restore rebuilds a database from its log.
package restore

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/walrust-go/walrust/internal/batch"
	"github.com/walrust-go/walrust/internal/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

var (
	// ErrEmpty says that the log holds no batch.
	ErrEmpty = errors.New("the log is empty")
	// ErrHole says that no chain of files reaches the newest batch.
	ErrHole = errors.New("the log has a hole")
)

// Target is a database being built from a chain of files.
type Target interface {
	// Reset empties it.
	Reset() error
	// Apply adds the next file. After an error it needs a Reset.
	Apply(io.Reader) error
}

// Progress is told how many of the chain's bytes have been read.
type Progress func(done, total int64)

// replayTries bounds how often a replay plans again after a file has gone or
// has arrived damaged.
const replayTries = 3

// Replay builds the newest state of the log in target. progress may be nil.
func Replay(ctx context.Context, log *ltxlog.Log, target Target, progress Progress) error {
	for try := 1; ; try++ {
		err := replayOnce(ctx, log, target, progress)
		again := errors.Is(err, batch.ErrDamaged) || errors.Is(err, batch.ErrChain) || errors.Is(err, ErrHole) ||
			errors.Is(err, store.ErrNotFound) || errors.Is(err, ltxlog.ErrExpired)
		if !again || try == replayTries {
			return err
		}
	}
}

func replayOnce(ctx context.Context, log *ltxlog.Log, target Target, progress Progress) error {
	files, err := log.All(ctx)
	if err != nil {
		return err
	}
	chain, err := plan(log, files)
	if err != nil {
		return err
	}
	if err := target.Reset(); err != nil {
		return err
	}
	if progress == nil {
		return log.Fetch(ctx, chain, target.Apply)
	}
	counter := &countingReader{progress: progress}
	for _, file := range chain {
		counter.total += file.Size
	}
	return log.Fetch(ctx, chain, func(r io.Reader) error {
		counter.r = r
		return target.Apply(counter)
	})
}

// plan picks the files that reach the newest batch, taking the longest at each
// step. It never stops short of the newest.
func plan(log *ltxlog.Log, files []ltxlog.File) ([]ltxlog.File, error) {
	if len(files) == 0 {
		return nil, ErrEmpty
	}
	longest := map[batch.Number]ltxlog.File{}
	var newest batch.Number
	for _, file := range files {
		newest = max(newest, file.Last)
		if best, ok := longest[file.First]; file.Size > 0 && (!ok || file.Last > best.Last) {
			longest[file.First] = file
		}
	}
	var chain []ltxlog.File
	for next := batch.Number(0); next <= newest; {
		file, ok := longest[next]
		if !ok {
			return nil, fmt.Errorf("%w: %s is missing or empty, and no other file covers it; "+
				"put it back from the bucket's versions or a backup", ErrHole, log.Key(next))
		}
		chain, next = append(chain, file), file.Last+1
	}
	return chain, nil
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
