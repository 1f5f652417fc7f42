package capture

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

var errWALGone = errors.New("the -wal file was deleted while the database was open, so this node takes no more writes: " +
	"restart the application. SQLite can do that itself after a program has opened and closed the database as a plain file")

// Seal adds a batch to the tail if the file has changed since the last one.
func (f *File) Seal() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.parked && f.undisturbed() {
		return nil
	}
	err := f.wake()
	if err == nil {
		err = f.seal()
	}
	if err != nil {
		return fmt.Errorf("capture the latest commits: %w", err)
	}
	return nil
}

func (f *File) seal() error {
	if f.place != PositionKnown {
		return nil
	}
	f.countAbandonedCommit()
	commits := f.Control.Commits.Load()
	if f.db == nil {
		if f.Control.Committing.Load() != 0 && commits == f.state.Commits {
			return nil
		}
		mine := f.origin() != 0
		hasData, err := f.connect(mine)
		switch {
		case err != nil:
			return err
		case hasData && !mine:
			f.place = Foreign
			f.changed(nil)
			return nil
		case !hasData && commits != f.state.Commits: // a first transaction failed past the gate
			f.state.Commits = commits
			f.changed(nil)
			return nil
		case !hasData:
			return nil
		}
	}
	if !f.db.InPlace() {
		f.SetGate(0)
		return errWALGone
	}
	h, err := f.db.Header()
	if err == nil && (h.Cursor != f.state.Cursor || commits != f.state.Commits || f.state.Sealed.Next == 0 || f.open != nil) {
		err = f.db.ReadCounted(f.Control.Commits.Load, f.sealView)
	}
	if err != nil {
		return err
	}
	return f.db.Mend()
}

func (f *File) sealView(v wal.View, commits uint64) error {
	f.lastPiece(v, commits)
	t := f.followJournal(f.state.Cursor)
	if !t.reaches(v.Cursor) {
		t.pages.addRange(1, v.PageCount)
	} else if err := v.EachPgno(t.frame, t.pages.add); err != nil {
		return err
	}
	if err := f.cut(v, &t.pages, commits, commits); err != nil {
		return err
	}
	f.clearJournal(t, v)
	return nil
}

// cut seals those of the candidate pages that differ from the last batch. The
// batch records serial, and covers the board's count of commits.
func (f *File) cut(v wal.View, candidates *pageSet, serial, commits uint64) error {
	at := f.state.Sealed
	candidates.addRange(f.sums.PageCount()+1, v.PageCount)
	streamed := &pageSet{}
	if f.open != nil {
		streamed = &f.open.touched
		candidates.addAll(streamed)
	}
	epoch := max(f.origin(), f.state.Shipped.Epoch)
	header := batch.Header{
		First: at.Next, Last: at.Next, PageSize: v.PageSize, PageCount: v.PageCount,
		UnixMilli: batch.Stamp(time.Now()), Pre: at.Checksum,
		Epoch: epoch, Origin: epoch, Serial: serial, WALSalt: v.Salt1(), WALFrame: v.Frame,
	}
	change := f.sums.Begin(v.PageCount)
	entry, err := f.spool.write(at.Next, func(w io.Writer, spillDir string) (batch.Info, error) {
		return change.Encode(w, header, spillDir, streamed.has, func(offer batch.PageFunc) error {
			return v.ReadPages(candidates.ascending, offer)
		})
	})
	if err != nil {
		return err
	}
	if change.Empty() && commits == f.state.Commits && f.open == nil {
		_ = os.Remove(f.spool.path(at.Next)) // only the WAL moved
	} else {
		change.Commit()
		f.spool.push(entry)
		f.state.Sealed, f.state.Ahead.PageCount = entry.info.Position(), 0
		f.closeBatch(at, entry.info)
	}
	f.state.Cursor, f.state.Commits, f.state.Counter = v.Cursor, commits, changeCounter(v)
	if f.state.Inode == 0 {
		f.state.Inode = stampOf(f.Path).Inode
	}
	f.changed(change.Pgnos())
	return nil
}

// abandonedAfter is how long a commit must stand still before its process is
// suspected dead. The check takes the write lock, which a live writer would notice.
const abandonedAfter = 100 * time.Millisecond

// countAbandonedCommit finishes the count for a process killed in mid-commit.
func (f *File) countAbandonedCommit() {
	commits := f.Control.Commits.Load()
	switch {
	case f.Control.Committing.Load() == 0 || f.db == nil:
		f.stuckSince = time.Time{}
	case f.stuckSince.IsZero() || commits != f.stuckAt:
		f.stuckAt, f.stuckSince = commits, time.Now()
	case time.Since(f.stuckSince) > abandonedAfter:
		f.db.IfIdle(func() {
			if f.Control.Committing.Load() != 0 {
				f.Control.Commits.Add(1)
				f.Control.Committing.Store(0)
			}
		})
	}
}

// scan computes the checksum of every page.
func scan(v wal.View) (batch.Sums, error) {
	var sums batch.Sums
	sums.Resize(v.PageCount)
	err := eachPage(v, func(pgno uint32, page []byte) error {
		sums.Set(pgno, batch.PageSum(pgno, page))
		return nil
	})
	return sums, err
}

// eachPage visits every page but the lock page.
func eachPage(v wal.View, visit batch.PageFunc) error {
	return v.ReadPages(func(yield func(uint32) bool) {
		for i := range v.PageCount {
			if !yield(i + 1) {
				return
			}
		}
	}, visit)
}
