package capture

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
)

// Checksum returns the checksum of the file, or 0 for one that is not in WAL
// mode and so equals no point in any log.
func (f *File) Checksum() (ltx.Checksum, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.wake(); err != nil || f.db == nil {
		return 0, err
	}
	if f.place == PositionKnown {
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

// Reposition has replay build a state of the log that has the file's Checksum, which
// is only a hint. If the two are equal, it places the file there and reports true.
func (f *File) Reposition(id string, replay func(restore.Target) error) (bool, error) {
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
func (f *File) unacknowledged() bool { return f.Control.Commits.Load() > f.Control.Durable.Load() }

// rewind tells the connections that commits past Durable are lost.
func (f *File) rewind() {
	f.Control.DurableAtRewind.Store(f.Control.Durable.Load())
	f.Control.Rewinds.Add(1)
}

// restart links the file, whose WAL ends at end and whose checksums are in
// f.sums, to a position, with no tail.
func (f *File) restart(at batch.Position, end wal.Cursor) error {
	f.state = savedState{ID: f.identity.ID, Shipped: at, Sealed: at, Cursor: end,
		Commits: f.state.Commits, Inode: stampOf(f.Path).Inode}
	f.place, f.cache.stale, f.trusted, f.inHand = PositionKnown, true, false, false
	f.open = nil
	f.level()
	err := f.spool.clear()
	f.changed(nil)
	return err
}

// AcceptOutsideWrite accepts a doubtful tail as an outside write.
func (f *File) AcceptOutsideWrite() {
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
