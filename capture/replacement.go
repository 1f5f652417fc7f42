package capture

import (
	"errors"
	"fmt"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/dbpage"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
)

// This file deals with a replacement: a file that somebody has put in the database's place. It is
// always rescued, and the database returned to the log. With Config.AdoptReplacement, a node that
// then leads commits the rescued copy like any other transaction.

// replacementAdvice ends each report of a replacement that has not taken effect.
const replacementAdvice = "To make it take effect now, stop every node, this one last, put it in the database's place " +
	"again, and start this node first with on_replace=adopt. To take a running cluster back to an earlier point " +
	"of its log, use `walrust rollback`"

// findSwap looks for a replacement, and keeps SQLite from replaying the earlier file's WAL into it.
func (e *examiner) findSwap(facts *position.Facts) error {
	if !facts.Valid || facts.Unchanged || facts.State.Sealed.Next == 0 || e.control.Examined.Load() {
		return nil
	}
	start, err := e.conn.readStart()
	if start == nil {
		return err
	}
	swap, err := e.side.FindSwap(facts.LastRun, start, e.adoptReplacement)
	if err == nil && swap.StaleWAL {
		err = e.side.Rescuer.MoveStaleWAL()
	}
	if err != nil {
		return fmt.Errorf("check whether the WAL belongs to the file: %w", err)
	}
	if have, want := start.PageSize(), facts.State.Sealed.PageSize; have != want && e.adoptReplacement {
		return fmt.Errorf("the file has been replaced by one with pages of %d bytes, and the log's have %d, so it cannot be "+
			"the next commit; neither has been changed. Convert it with sqlite3: PRAGMA journal_mode=DELETE; "+
			"PRAGMA page_size=%d; VACUUM. Or move it away, to use the log's database", have, want, want)
	}
	facts.Swapped, facts.AdoptReplacement = swap.Proven, e.adoptReplacement
	facts.NotBySQLite = facts.NotBySQLite || swap.StaleWAL || (swap.OtherFormat && e.adoptReplacement)
	facts.Replaced = facts.NotBySQLite || swap.OtherFormat
	return nil
}

// adoptReplacement makes the database equal the rescued replacement, as one commit, and seals it.
func (r *rejoiner) adoptReplacement() error {
	if r.tracker.State().AdoptOnto == 0 {
		return nil // the file has changed again while it was parked
	}
	file, err := os.Open(r.replacement)
	if err != nil {
		r.dropReplacement(err.Error())
		return nil
	}
	defer file.Close()
	before := r.tracker.Saved().Shipped.TXID()
	err = r.conn.wal.Write(func(tx *wal.Tx) error {
		if !r.tracker.AtRest(tx.Before.Cursor) {
			return ErrUnsealed
		}
		if err := commitFile(tx, file); err != nil {
			return err
		}
		r.control.Commits.Add(1)
		return nil
	})
	if errors.Is(err, ErrUnsealed) {
		r.dropReplacement("the database has been written since")
		return nil
	} else if err != nil {
		return fmt.Errorf("commit the file that replaced the database: %w", err)
	}
	r.tracker.AwaitAdoption(0)
	report.Errorf("%s was replaced, and the new file is shipped as the next commit (on_replace=adopt). To undo that: "+
		"walrust rollback --txid %d --force URL/DB", r.conn.path, before)
	return r.sealer.seal()
}

// commitFile commits the pages by which a plain database file differs from the one that tx found.
func commitFile(tx *wal.Tx, file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	previous := make([]byte, tx.Before.PageSize)
	if err := tx.Before.ReadPage(1, previous); err != nil {
		return err
	}
	image := restore.Image{File: file}
	image.Head.PageSize, image.Head.PageCount = tx.Before.PageSize, uint32(info.Size()/int64(tx.Before.PageSize))
	first := make([]byte, tx.Before.PageSize)
	if _, err := file.ReadAt(first, 0); err != nil {
		return err
	}
	dbpage.Header(first).Succeed(previous)
	if err := tx.Put(1, first); err != nil {
		return err
	}
	if err := image.PutDifferences(afterFirstPage{tx}, tx.Before.PageCount, tx.Before.ReadPage); err != nil {
		return err
	}
	_, err = tx.Commit(image.Head.PageCount)
	return err
}

// afterFirstPage is a transaction that has its first page already.
type afterFirstPage struct{ *wal.Tx }

func (tx afterFirstPage) Put(pgno uint32, page []byte) error {
	if pgno == 1 {
		return nil
	}
	return tx.Tx.Put(pgno, page)
}

// dropReplacement leaves the rescued replacement where it is, and tells the operator why.
func (r *rejoiner) dropReplacement(why string) {
	if r.tracker.State().AdoptOnto == 0 {
		return
	}
	r.tracker.AwaitAdoption(0)
	report.Errorf("the file that replaced %s is not shipped, because %s. It stays in %s. %s", r.conn.path, why, r.replacement, replacementAdvice)
}
