package ltxlog

import (
	"context"
	"fmt"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// ErrStray says that a batch cannot be shown to belong to the log's history. To a
// reader it is as good as expired.
var ErrStray = fmt.Errorf("%w, and what stands in its place may be a deposed leader's", ErrExpired)

// Prove returns ErrStray if a file just read from the log may be a stray: the fence
// of a stale leader, which landed on a key that retention had freed. A stray chains
// onto the batch before it, so only what follows can tell. It is never the newest,
// and nothing is built on it. Only a fence costs requests.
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
		return named(l.Key(h.First), ErrStray)
	}
	return err
}
