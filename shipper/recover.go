package shipper

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/store"
)

// fenceWithTail puts the commits that the last leader streamed and never shipped as the fence
// of epoch. put says that the key now holds that fence or another batch, and either way the
// file has to catch up again. It is false if there are no such commits, or if the file's
// spooled batches hold them all.
func (r *Replica) fenceWithTail(ctx context.Context, epoch uint64, s capture.State) (put bool, err error) {
	err = r.Lease.Tails(epoch, func(logs ...*tail.Log) error {
		run, ok := tail.Beyond(s.Shipped, logs...)
		if !ok || spoolCovers(s, run.Last) {
			return nil
		}
		if s.Shipped.Epoch == epoch {
			return r.yield(epoch, epoch, "the file lacks commits that it has streamed, and only a new fence can carry them")
		}
		if err := putRun(ctx, r.log, epoch, s.Shipped, run); err != nil {
			return err
		}
		r.recoveredAt, put = s.Shipped, true
		return nil
	})
	return put, err
}

// spoolCovers reports whether the file's spooled batches hold every commit up to the record
// last. Equal serials are not enough: a record may hold one commit more than it counts, and
// a durable reader may have seen that commit.
func spoolCovers(s capture.State, last tail.Meta) bool {
	same := s.Sealed.Serial == last.Serial && last.Sum() == batch.Sum{CRC: s.Sealed.Checksum, Hash: s.Hash}
	return s.Spooled > 0 && s.LedLast && s.Sealed.Origin == last.Origin && (same || s.Sealed.Serial > last.Serial)
}

// putRun puts a run of records after the position at, as one fence. It is no error if the key is taken.
func putRun(ctx context.Context, log *ltxlog.Log, epoch uint64, at batch.Position, run tail.Run) error {
	h := run.Last.Header
	h.First, h.Last, h.Pre, h.Epoch, h.Fence = at.Next, at.Next, at.Checksum, epoch, true
	h.WALSalt, h.WALFrame = batch.NoWAL()
	err := run.Send(h, func(body *io.SectionReader) error { return log.Put(ctx, at.Next, body) })
	if err != nil && !errors.Is(err, store.ErrCondition) {
		return fmt.Errorf("ship the last leader's commits: %w", err)
	}
	return nil
}

// ShipGathered is the membership's way to get a gathered tail into the log of a database that
// no process has open, and so no Replica will fence. With mayPut, it puts the tail's missing
// commits as the fence of epoch, which needs no local file. inLog says that the log held all of
// them before the call, so after a PUT it is the next call that reports true.
func ShipGathered(ctx context.Context, log *ltxlog.Log, epoch uint64, gathered *tail.Log, mayPut bool) (inLog bool, err error) {
	files, err := log.From(ctx, max(gathered.Oldest(), 1)-1, 0)
	if err != nil || len(files) == 0 {
		return err == nil, err
	}
	head, err := log.Stat(ctx, files[len(files)-1].Last)
	if err == nil {
		err = log.Prove(ctx, head.Header)
	}
	if ltxlog.Gone(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	run, ok := tail.Beyond(head.Position(), gathered)
	if !ok || !mayPut || head.Epoch >= epoch {
		return !ok, nil
	}
	return false, putRun(ctx, log, epoch, head.Position(), run)
}
