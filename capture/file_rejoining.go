package capture

import (
	"io"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/dbpage"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
)

// This file has what shipper.Replica calls to bring a file back to the log.

// Checksum returns the checksum of the file, or 0 for one that is not in WAL mode and so
// equals no position in any log.
func (f *File) Checksum() (sum ltx.Checksum, err error) {
	err = f.awake(func() error {
		if f.conn.HasWAL() {
			sum, err = f.rejoiner.checksum()
		}
		return err
	})
	return sum, err
}

// WALEnd returns a cursor that moves with each commit, or the zero cursor for a file with no WAL.
func (f *File) WALEnd() (end wal.Cursor, err error) {
	err = f.awake(func() error {
		if f.conn.HasWAL() {
			end, err = f.conn.WALEnd()
		}
		return err
	})
	return end, err
}

// LineageOf compares the file with the head of the log.
func (f *File) LineageOf(head batch.Info) Lineage {
	lineage := Unknown
	_ = f.awake(func() error { // a file that will not wake proves nothing
		lineage = f.tracker.LineageOf(head)
		return nil
	})
	return lineage
}

// Resembles reports whether a file with no side files is some state of the log with the given id,
// though it equals no batch. history hands the log's files to read until that has seen enough,
// with no lock held. Such a file can be rescued and overwritten, but proves nothing more.
func (f *File) Resembles(id string, history func(read func(io.Reader) (enough bool, err error)) error) (bool, error) {
	attribute := sidefile.LogAttribute(f.conn.path)
	if restored := f.side.Restored(); restored.ID != "" {
		attribute = restored.ID
	}
	if attribute != "" && attribute != id {
		return false, nil
	}
	var sample *dbpage.Sample
	err := f.awake(func() (err error) {
		sample, err = f.rejoiner.sample()
		return err
	})
	if sample == nil || err != nil {
		return false, err
	}
	// The attribute outlasts a copy of any other database over the file, so it is not enough alone.
	enough := func() bool { return sample.MostlyFound() || (attribute == id && sample.AnyFound()) }
	err = history(func(body io.Reader) (bool, error) {
		file, err := batch.NewReader(body)
		if err == nil {
			_, err = file.Pages(func(pgno uint32, page []byte) error {
				sample.Match(pgno, page)
				return nil
			})
		}
		return err == nil && enough(), err
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	related := err == nil && enough()
	f.rejoiner.behind = related && !f.tracker.State().Restored
	return related, err
}

// AdoptReplacement commits and seals the replacement that waits, if one does. The log is
// fenced, and the gate is still closed.
func (f *File) AdoptReplacement() error { return f.awake(f.rejoiner.adoptReplacement) }

// DropReplacement ends that wait, and tells the operator why.
func (f *File) DropReplacement(why string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.rejoiner.dropReplacement(why)
}

// Recovered drops the spool if a successor has shipped it as fence. See position.Tracker.Recovered.
func (f *File) Recovered(fence batch.Info) (found bool, err error) {
	err = f.awake(func() error {
		found, err = f.tracker.Recovered(fence)
		return err
	})
	return found, err
}

// AcceptOutsideWrite lets a change that was made without the shim be shipped, and tells the operator.
func (f *File) AcceptOutsideWrite() {
	f.mu.Lock()
	defer f.mu.Unlock()
	report.Errorf("%s was changed without walrust while its node was down, and that change will be shipped. If the file "+
		"was swapped by mistake, the database as it was is still in the log: walrust restore --txid %d", f.conn.path, f.tracker.Saved().Shipped.TXID())
	f.tracker.AcceptOutsideWrite()
}

// Adopt makes the whole file the first batch of an empty log.
func (f *File) Adopt() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.rejoiner.adopt()
}

// Reposition has replay build a state of the log that has the file's Checksum, which is
// only a hint. If the two are equal, it places the file there and reports true.
func (f *File) Reposition(id string, replay func(restore.Target) error) (moved bool, err error) {
	err = f.rejoiner.withImage(replay, func(image *logImage) error {
		return f.awake(func() error {
			moved, err = f.rejoiner.reposition(id, image)
			return err
		})
	})
	return moved, err
}

// Rebuild has replay build the newest state of the log aside, and then applies the
// remedy. The file stays readable throughout.
func (f *File) Rebuild(remedy Remedy, replay func(restore.Target) error) error {
	// Only a leader's file becomes reserved, so one look before the download is enough.
	if err := f.checkUnreserved(); err != nil {
		return err
	}
	return f.rejoiner.withImage(replay, func(image *logImage) error {
		if remedy == Rebase && f.LineageOf(image.Head) != Holding {
			remedy = Rescue
		}
		return f.awake(func() error { return f.rejoiner.rebuild(remedy, image) })
	})
}
