package capture

import (
	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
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

// LineageOf compares the file with the head of the log.
func (f *File) LineageOf(head batch.Info) Lineage {
	lineage := Unknown
	_ = f.awake(func() error { // a file that will not wake proves nothing
		lineage = f.tracker.LineageOf(head)
		return nil
	})
	return lineage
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
