package capture

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/batch"
	"github.com/walrust-go/walrust/internal/durable"
	"github.com/walrust-go/walrust/internal/report"
	"github.com/walrust-go/walrust/internal/restore"
	"github.com/walrust-go/walrust/internal/wal"
)

// Checksum returns the checksum of the file, or 0 for one that is not in WAL
// mode and so equals no point in any log.
func (f *File) Checksum() (ltx.Checksum, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.wake(); err != nil || f.db == nil {
		return 0, err
	}
	if f.place == Linked {
		err := f.seal()
		return f.sums.Total().CRC, err
	}
	err := f.db.Read(func(v wal.View) (err error) {
		if v.Cursor != f.state.Cursor || f.sums.Total() != f.scanned {
			f.sums, err = scan(v)
			f.state.Cursor, f.scanned = v.Cursor, f.sums.Total()
		}
		if err != nil {
			f.scanned = batch.Sum{}
		}
		return err
	})
	return f.sums.Total().CRC, err
}

// Relink has replay build a state of the log that has the file's Checksum, which
// is only a hint. If the two are equal, it places the file there and reports true.
func (f *File) Relink(id string, replay func(restore.Target) error) (bool, error) {
	linked := false
	err := f.withImage(replay, func(image *restore.Image) error {
		f.mu.Lock()
		defer f.mu.Unlock()
		if err := f.wake(); err != nil || f.sums.Total() != image.Sums.Total() {
			return err
		}
		if err := errors.Join(f.bind(id), f.dropFloor()); err != nil {
			return err
		}
		if linked = true; f.unacknowledged() {
			f.rewind()
		}
		return f.restart(image.Head.Position(), f.state.Cursor)
	})
	return linked, err
}

func (f *File) withImage(replay func(restore.Target) error, use func(*restore.Image) error) error {
	temp, err := f.dir.namedTemp()
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	defer temp.Close()
	image := &restore.Image{File: temp}
	if err := replay(image); err != nil {
		return err
	}
	if image.Head.Foreign {
		return fmt.Errorf("%w: Litestream wrote it", batch.ErrChain)
	}
	return use(image)
}

// unacknowledged reports whether a commit may still be waiting to hear its fate.
func (f *File) unacknowledged() bool { return f.Board.Commits.Load() > f.Board.Durable.Load() }

// rewind tells the connections that commits past Durable are lost.
func (f *File) rewind() {
	f.Board.Survivors.Store(f.Board.Durable.Load())
	f.Board.Rewinds.Add(1)
}

// restart links the file, whose WAL ends at end and whose checksums are in
// f.sums, to a position, with no tail.
func (f *File) restart(at batch.Position, end wal.Cursor) error {
	f.state = savedState{ID: f.identity.ID, Shipped: at, Sealed: at, Cursor: end,
		Commits: f.state.Commits, Inode: stampOf(f.Path).Inode}
	f.place, f.cache.stale, f.trusted, f.inHand = Linked, true, false, false
	f.open = nil
	f.level()
	err := f.spool.clear()
	f.changed(nil)
	return err
}

// Trust accepts a doubtful tail as an outside write.
func (f *File) Trust() {
	f.mu.Lock()
	defer f.mu.Unlock()
	report.Errorf("%s was changed without walrust while its node was down, and that change will be shipped. If the file "+
		"was swapped by mistake, the database as it was is still in the log: walrust restore --txid %d", f.Path, f.state.Shipped.TXID())
	f.state.Doubtful = false
	f.changed(nil)
}

// Adopt makes the whole file the first batch of an empty log.
func (f *File) Adopt() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, err := f.connect(true); err != nil {
		return err
	}
	if err := f.dropFloor(); err != nil {
		return err
	}
	f.sums = batch.Sums{}
	return errors.Join(f.restart(batch.Position{}, wal.Cursor{}), f.seal())
}

// Lineage is what a file's WAL proves about the batch at the head of the log.
type Lineage int

const (
	// Unknown proves nothing.
	Unknown Lineage = iota
	// Related files share a WAL with the file that the head was cut from.
	Related
	// Holding files are that file, and hold all of the head.
	Holding
)

// LineageOf compares the file with the head of the log.
func (f *File) LineageOf(head batch.Info) Lineage {
	f.mu.Lock()
	defer f.mu.Unlock()
	if salt, frame := batch.NoWAL(); f.wake() != nil || !f.trusted || (head.WALSalt == salt && head.WALFrame == frame) {
		return Unknown
	}
	holdsHead := f.inHand || f.found.Passed(head.WALSalt, head.WALFrame) || f.floorHolds(head)
	switch {
	case holdsHead && slices.Contains(f.identity.Epochs, head.Epoch) && f.intact():
		return Holding
	case f.found.Passed(head.WALSalt, 0):
		return Related
	}
	return Unknown
}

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
	f.place = Adrift // until it is linked below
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
			(rescue || f.place != Linked || !f.sealedAt(tx.Before) || !f.state.Ahead.Within(image.Head.Header))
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
		f.sums, f.state.Commits = image.Sums, f.Board.Commits.Load()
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
	f.place = Adrift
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
