package capture

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
)

// Remedy says how Rebuild brings a file and the log together.
type Remedy int

const (
	// Overwrite makes the file equal the log, which holds all of its commits.
	Overwrite Remedy = iota
	// Rescue does the same after saving a copy of the file.
	Rescue
	// Rebase leaves the file alone, and seals what it has beyond the log as a tail.
	// It rescues instead if the file is not Holding the head.
	Rebase
)

// Rebuild has replay build the newest state of the log aside, and then applies
// the remedy. The file stays readable throughout.
func (f *File) Rebuild(remedy Remedy, replay func(restore.Target) error) error {
	return f.withImage(replay, func(image *restore.Image) error { return f.mend(remedy, image) })
}

func (f *File) mend(remedy Remedy, image *restore.Image) error {
	if remedy == Rebase && f.LineageOf(image.Head) != Holding {
		remedy = Rescue
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.wake(); err != nil {
		return err
	}
	if remedy == Rebase && f.db != nil && f.hasReached(image) {
		return f.rebase(image)
	}
	if err := f.dropFloor(); err != nil {
		return err
	}
	if _, err := os.Lstat(f.Path); errors.Is(err, os.ErrNotExist) && f.db == nil {
		return f.install(image)
	}
	return f.overwrite(image, remedy != Overwrite)
}

// hasReached checks what it can of the file against the image, in case another
// file has been copied over it.
func (f *File) hasReached(image *restore.Image) (reached bool) {
	var counter [4]byte
	if _, err := image.File.ReadAt(counter[:], changeCounterOffset); err != nil || f.db.PageSize() != image.Head.PageSize {
		return false
	}
	_ = f.db.Read(func(v wal.View) error { // a failure proves nothing
		reached = changeCounter(v) >= binary.BigEndian.Uint32(counter[:])
		return nil
	})
	return reached
}

func (f *File) rebase(image *restore.Image) error {
	// The floor may count sealed batches whose numbers are about to be used again.
	if err := f.lowerFloor(image.Head); err != nil {
		return err
	}
	return f.db.Read(func(v wal.View) error {
		f.sums = image.Sums
		// No salt is all ones for long, so until the cut succeeds every page is suspect.
		if err := f.restart(image.Head.Position(), wal.Cursor{Salt: 1<<64 - 1}); err != nil {
			return err
		}
		var all pageSet
		all.addRange(1, v.PageCount)
		return f.cut(v, &all, image.Head.Serial, f.state.Commits)
	})
}

// install makes the image the database, where there is none.
func (f *File) install(image *restore.Image) error {
	err := errors.Join(f.disconnect(), image.File.Chmod(0o644), image.File.Sync(), image.File.Close())
	for _, suffix := range []string{"-wal", "-shm", "-journal"} {
		err = errors.Join(err, os.RemoveAll(f.Path+suffix))
	}
	if err != nil {
		return err
	}
	if err := os.Link(image.File.Name(), f.Path); err != nil {
		return err
	}
	f.place = PositionLost // until it is linked below
	if err := errors.Join(os.Remove(image.File.Name()), durable.SyncDir(filepath.Dir(f.Path))); err != nil {
		return err
	}
	if _, err := f.connect(true); err != nil {
		return err
	}
	f.sums = image.Sums
	return f.restart(image.Head.Position(), wal.Cursor{})
}

// overwrite writes the pages that differ from the image as one WAL transaction.
func (f *File) overwrite(image *restore.Image, rescue bool) error {
	hadData, err := f.connect(true)
	if err == nil && !hadData {
		err = f.create(image.Head.PageSize)
	}
	if err != nil {
		return err
	}
	if f.db.PageSize() != image.Head.PageSize {
		return fmt.Errorf("the file has pages of %d bytes and the log of %d: stop the application and move %s away, "+
			"and the next open will restore the log's database", f.db.PageSize(), image.Head.PageSize, f.Path)
	}
	err = f.db.Write(func(tx *wal.Tx) error {
		// A database of one page has no tables, and so nothing to lose.
		diverged := hadData && tx.Before.PageCount > 1 &&
			(rescue || f.place != PositionKnown || !f.sealedAt(tx.Before) || !f.state.Ahead.Within(image.Head.Header))
		if err := putDifferences(tx, image); err != nil {
			return err
		}
		var saved string
		if diverged {
			if saved, err = f.rescue(tx.Before); err != nil {
				return fmt.Errorf("save the commits that are not in the log, before returning to it: %w", err)
			}
		}
		if diverged || f.unacknowledged() {
			f.rewind()
		}
		end, err := tx.Commit(image.Head.PageCount)
		if err != nil {
			return errors.Join(err, os.RemoveAll(saved))
		}
		if diverged {
			logRescue(saved, "diverged")
			report.Errorf("%s had left the log's history, and has been returned to it. Any commits that it lost are in %s, "+
				"a copy of the database as it was: open that with sqlite3", f.Path, saved)
		}
		f.sums, f.state.Commits = image.Sums, f.Control.Commits.Load()
		return f.restart(image.Head.Position(), end)
	})
	if err != nil {
		return err
	}
	return f.truncateWAL()
}

// create turns an empty file, which connections may have open, into a database.
func (f *File) create(pageSize uint32) error {
	if err := f.dial(); err != nil {
		return err
	}
	if _, err := f.conn.Query(fmt.Sprintf("PRAGMA page_size=%d", pageSize)); err != nil {
		return err
	}
	if err := f.switchToWAL(); err != nil {
		return err
	}
	f.place = PositionLost
	_, err := f.connect(true)
	return err
}

func putDifferences(tx *wal.Tx, image *restore.Image) error {
	pageSize := image.Head.PageSize
	want, have := make([]byte, pageSize), make([]byte, pageSize)
	for i := range image.Head.PageCount {
		pgno := i + 1
		if pgno == ltx.LockPgno(pageSize) {
			continue
		}
		if _, err := image.File.ReadAt(want, int64(i)*int64(pageSize)); err != nil {
			return err
		}
		if pgno <= tx.Before.PageCount {
			if err := tx.Before.ReadPage(pgno, have); err != nil {
				return err
			}
			if bytes.Equal(want, have) {
				continue
			}
		}
		if err := tx.Put(pgno, want); err != nil {
			return err
		}
	}
	return nil
}
