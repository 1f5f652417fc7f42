package capture

import (
	"fmt"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/restore"
)

// applier writes batches and records to a follower's WAL, each as one transaction.
type applier struct {
	shared
	checkpointer *checkpointer
}

// write calls use with a transaction that will leave the database with pageCount pages.
func (a *applier) write(pageCount uint32, use func(*restore.Live) error) error {
	if err := a.checkUnreserved(); err != nil {
		return err
	}
	if err := a.checkpointer.beforeApply(); err != nil {
		return err
	}
	return a.conn.wal.Write(func(tx *wal.Tx) error {
		if !a.tracker.AtRest(tx.Before.Cursor) {
			return ErrUnsealed
		}
		return use(restore.BeginLive(tx, a.sums(), pageCount))
	})
}

// applyBatch writes a batch that the tracker has admitted. The batch must overwrite every
// page that records have written, or the result would not be exactly the log's state.
func (a *applier) applyBatch(file *batch.Reader) error {
	dirty, dirtyLeft := a.tracker.DirtyPages(), 0
	for pgno := range dirty {
		if pgno <= file.PageCount {
			dirtyLeft++
		}
	}
	return a.write(file.PageCount, func(live *restore.Live) error {
		info, err := file.Pages(func(pgno uint32, page []byte) error {
			if _, ok := dirty[pgno]; ok {
				dirtyLeft--
			}
			return live.Put(pgno, page)
		})
		if err != nil {
			return err
		}
		err = live.Verify(info)
		if dirtyLeft > 0 || (err != nil && a.tracker.Saved().Ahead.Epoch != 0) {
			return ErrAhead
		} else if err != nil {
			return err
		}
		end, changed, err := live.Commit()
		if err == nil {
			a.tracker.AppliedBatch(info, end, changed)
		}
		return err
	})
}

// applyRecord writes the record that the tracker has chosen.
func (a *applier) applyRecord(record tail.Record) error {
	return a.write(record.PageCount, func(live *restore.Live) error {
		var written []uint32
		if err := record.Pages(func(pgno uint32, page []byte) error {
			written = append(written, pgno)
			return live.Put(pgno, page)
		}); err != nil {
			return err
		}
		if live.Sum() != record.Sum() {
			return fmt.Errorf("%w: it leads to other content than the leader's", tail.ErrDamaged)
		}
		end, changed, err := live.Commit()
		if err == nil {
			a.tracker.AppliedRecord(record.Meta, end, written, changed)
		}
		return err
	})
}
