package ltxlog

import (
	"context"
	"fmt"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// ErrStray says that a batch cannot be shown to belong to the log's history. It wraps
// ErrExpired, because a reader treats the two alike.
var ErrStray = fmt.Errorf("%w, and what stands in its place may be a deposed leader's", ErrExpired)

// Prove returns ErrStray if a file just read from the log may be a stray: the fence
// of a stale leader, which landed on a key that retention had freed. A stray chains
// onto the batch before it, so only the next batch can expose it: a stray is never the
// newest batch, and no batch continues from it. Prove makes requests only for a fence.
func (l *Log) Prove(ctx context.Context, h batch.Header) error {
	if !h.Fence || h.First != h.Last || h.First == 0 {
		return nil
	}
	later, err := l.From(ctx, h.Last+1, 1)
	if err != nil || len(later) == 0 {
		return err
	}
	var next batch.Info
	info, err := l.Stat(ctx, h.First)
	if err == nil {
		next, err = l.Stat(ctx, h.Last+1)
	}
	if Gone(err) || (err == nil && (info.Header != h || info.Position().Accepts(next.Header) != nil)) {
		return withKey(l.Key(h.First), ErrStray)
	}
	return err
}
