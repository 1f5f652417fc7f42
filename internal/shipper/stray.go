package shipper

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/batch"
	"github.com/walrust-go/walrust/internal/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// prove returns errBehind if a batch just read from the log may be a stray: the
// fence of a stale leader, which landed on a key that retention had freed. A stray
// chains onto the batch before it, so only what follows can tell. It is never the
// newest, and nothing is built on it.
func (r *Replica) prove(ctx context.Context, h batch.Header) error {
	later, err := r.Log.From(ctx, h.Last+1, 1)
	if err != nil || len(later) == 0 {
		return err
	}
	var next batch.Info
	info, err := r.Log.Stat(ctx, h.First)
	if err == nil {
		next, err = r.Log.Stat(ctx, h.Last+1)
	}
	switch {
	case errors.Is(err, store.ErrNotFound), errors.Is(err, ltxlog.ErrExpired):
		return errBehind
	case err == nil && (info.Header != h || info.Position().Accepts(next.Header) != nil):
		return errBehind
	}
	return err
}

// applier returns File.Apply, guarded against strays. Only a batch that begins an
// epoch costs a request.
func (r *Replica) applier(ctx context.Context) func(io.Reader) error {
	return func(body io.Reader) error {
		head, err := io.ReadAll(io.LimitReader(body, ltx.HeaderSize))
		if err != nil {
			return err
		}
		info, err := batch.Peek(head, make([]byte, ltx.TrailerSize))
		if err != nil {
			return err
		}
		if at := r.File.State().Shipped; info.Epoch != at.Epoch && at.Accepts(info.Header) == nil {
			if err := r.prove(ctx, info.Header); err != nil {
				return err
			}
		}
		return r.File.Apply(io.MultiReader(bytes.NewReader(head), body))
	}
}
