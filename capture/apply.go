package capture

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// checkpointFrames is how long a follower's WAL grows before it is checkpointed.
const checkpointFrames = 1000

// Apply adds the log's next batch, or a merged file that holds it, to the file as
// one WAL transaction. Readers see all of it or, after any error, none. It reads r,
// which may be a download, with no lock held, and only as far as it needs to.
func (f *File) Apply(r io.Reader) error {
	header, r, err := batch.PeekStream(r)
	if err != nil {
		return err
	}
	if needed, err := f.needsPages(header); !needed {
		return err
	}
	local, err := f.download(r)
	if err != nil {
		return err
	}
	defer local.Close()
	return f.applyLocal(local)
}

func (f *File) needsPages(h batch.Header) (bool, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.admit(h)
}

// admit reports whether the pages of the batch with header h are to be written. If
// the link has brought them already, it moves the file's position past the batch.
func (f *File) admit(h batch.Header) (needed bool, err error) {
	if err := f.wake(); err != nil {
		return false, err
	}
	if f.place != PositionKnown || f.db == nil || len(f.spool.entries) > 0 {
		return false, ErrUnsealed
	}
	if h.Last < f.state.Shipped.Next && f.Tail != nil {
		return false, nil // the link has told of it meanwhile
	}
	if err := f.state.Shipped.Joins(h); err != nil {
		return false, err
	}
	if f.holdsWhole(h) {
		f.pass(batch.Info{Header: h, Post: f.streamed.closed[0].Post})
		return false, nil
	}
	_, err = f.beginOverlay(h)
	return err == nil, err
}

func (f *File) applyLocal(r io.Reader) error {
	file, err := batch.NewReader(r)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	// The file may have moved during the download.
	if needed, err := f.admit(file.Header); !needed {
		return err
	}
	overlay, err := f.beginOverlay(file.Header)
	if err == nil {
		err = f.keepWALShort()
	}
	if err != nil {
		return err
	}
	change := f.sums.Begin(file.PageCount)
	return f.db.Write(func(tx *wal.Tx) error {
		if !f.sealedAt(tx.Before) {
			return ErrUnsealed
		}
		info, err := file.Pages(func(pgno uint32, page []byte) error {
			overlay.wrote(pgno)
			return put(tx, change, pgno, page)
		})
		if err != nil {
			return err
		}
		if err := change.Verify(info); overlay.left > 0 || (err != nil && f.state.Ahead.Epoch != 0) {
			return ErrAhead
		} else if err != nil {
			return err
		}
		end, err := tx.Commit(info.PageCount)
		if err != nil {
			return err
		}
		change.Commit()
		f.state.Shipped, f.state.Sealed, f.state.Cursor = info.Position(), info.Position(), end
		f.level()
		f.changed(change.Pgnos())
		return nil
	})
}

func put(tx *wal.Tx, change *batch.Change, pgno uint32, page []byte) error {
	if change.Skips(pgno) {
		return fmt.Errorf("%w: it skips the pages before %d", batch.ErrDamaged, pgno)
	} else if !change.Put(pgno, page) {
		return nil
	}
	return tx.Put(pgno, page)
}

// keepWALShort comes before a write and not after: readers that held the last
// checkpoint back have had time to move on.
func (f *File) keepWALShort() error {
	if f.state.Cursor.Frame < checkpointFrames {
		f.checkpointAt = 0
		return nil
	} else if f.state.Cursor.Frame < f.checkpointAt {
		return nil
	}
	err := f.truncateWAL()
	if f.state.Ahead.Epoch != 0 { // with a reader in the way, do not try again at every piece
		f.checkpointAt = f.state.Cursor.Frame + checkpointFrames/8
	}
	return err
}

func (f *File) sealedAt(v wal.View) bool {
	return len(f.spool.entries) == 0 && v.Cursor == f.state.Cursor && f.Control.Commits.Load() == f.state.Commits
}

// truncateWAL empties the WAL unless a reader or writer is in the way.
func (f *File) truncateWAL() error {
	if _, err := f.checkpoint("TRUNCATE"); err != nil {
		return err
	}
	return f.seal()
}

// checkpoint never waits, and reports whether every frame is now in the database.
func (f *File) checkpoint(mode string) (complete bool, err error) {
	row, err := f.conn.Query("PRAGMA busy_timeout=0; PRAGMA wal_checkpoint(" + mode + ")")
	if errors.Is(err, wal.ErrBusy) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("checkpoint: %w", err)
	}
	result := strings.Split(row, "|") // busy, frames, frames checkpointed
	return len(result) == 3 && result[0] == "0" && result[1] == result[2], nil
}

// WALBytes returns the size of the frames in the WAL.
func (f *File) WALBytes() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.db == nil {
		return 0
	}
	h, _ := f.db.Header() // the zero header will do for a size
	return int64(h.Frame) * int64(h.PageSize)
}

// Checkpoint copies what it can of the WAL into the database, beside any
// writers, and reports whether that was all of it.
func (f *File) Checkpoint() (complete bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.db == nil {
		return true, nil
	}
	// The pin keeps even a writer without the shim from restarting the WAL under
	// the checkpoint, a race that SQLite before 3.51.3 can lose commits in.
	err = f.db.Read(func(wal.View) error {
		complete, err = f.checkpoint("PASSIVE")
		return err
	})
	return complete, err
}

// TruncateWALIfUnread moves all of the WAL into the main file. It leaves the WAL
// alone while a leader has a reader, whose transaction could then not write.
func (f *File) TruncateWALIfUnread() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.db == nil || (f.Control.Gate.Load() != 0 && f.db.HasReaders()) {
		return nil
	}
	return f.settle()
}

func (f *File) settle() error {
	if f.db == nil || f.place != PositionKnown || f.Control.PositionVerified.Load() == 0 {
		return nil // the WAL as found may yet be needed as proof
	}
	if stampOf(f.Path+"-wal").Size == 0 {
		return nil
	}
	return f.truncateWAL()
}
