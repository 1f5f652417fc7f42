package capture

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// This file has what shipper.Replica calls to follow the log and to ship.

// Bind durably ties the file to the log with the given id.
func (f *File) Bind(id string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.Bind(id)
}

// RecordEpoch durably records that the file's node is about to write the log in epoch.
func (f *File) RecordEpoch(epoch uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.RecordEpoch(epoch)
}

// SetGate lets commits through while the node holds epoch. 0 closes the gate.
func (f *File) SetGate(epoch uint64) {
	if epoch != 0 {
		f.mu.Lock()
		f.tracker.BeginLeading(epoch)
		f.watcher.BeginLeading()
		f.mu.Unlock()
	}
	f.tracker.SetGate(epoch)
}

// Seal spools a batch if the file has changed since the last one.
func (f *File) Seal() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.parker.parked && (f.parker.undisturbed() || f.parker.beingReplaced()) {
		return nil
	}
	err := f.parker.wake()
	if err == nil {
		err = f.sealer.seal()
	}
	if err != nil {
		return fmt.Errorf("capture the latest commits: %w", err)
	}
	return nil
}

// SendFirst hands the first spooled batch to send, stamped with epoch and fence, with no
// lock held. The same batch and stamp always give the same bytes.
func (f *File) SendFirst(epoch uint64, fence bool, send func(*io.SectionReader) error) error {
	f.mu.Lock()
	first, err := f.tracker.FirstSpooled()
	f.mu.Unlock()
	if err != nil {
		return err
	}
	return f.side.Spool.Send(first, epoch, fence, send, f.spoolUnreadable)
}

// spoolUnreadable gives up the position if a spooled batch is gone or damaged. Any other
// failure of the file system may pass.
func (f *File) spoolUnreadable(cause error) error {
	if errors.Is(cause, os.ErrNotExist) || !errors.As(cause, new(*os.PathError)) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if err := f.parker.wake(); err != nil {
			return err
		}
		cause = errors.Join(cause, f.tracker.LoseSpool())
	}
	return fmt.Errorf("read an unshipped batch: %w", cause)
}

// Shipped drops the first spooled batch. See position.Tracker.Shipped.
func (f *File) Shipped(info batch.Info) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tracker.Shipped(info)
}

// Confirm acknowledges the commits up to State.Shipped. See position.Tracker.Confirm.
func (f *File) Confirm() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tracker.Confirm()
	f.rejoiner.setLogAttribute()
}

// Apply adds the log's next batch, or a merged file that holds it, to the file as one WAL
// transaction. Readers see all of it or, after any error, none. Apply reads r, which may
// be a download, with no lock held, and only as far as it needs to.
func (f *File) Apply(r io.Reader) error {
	header, r, err := batch.PeekStream(r)
	if err != nil {
		return err
	}
	var needed bool
	err = f.awake(func() error {
		needed, err = f.tracker.Admit(header)
		return err
	})
	if !needed {
		return err
	}
	local, err := f.side.Dir.Download(r)
	if err != nil {
		return err
	}
	defer local.Close()
	file, err := batch.NewReader(local)
	if err != nil {
		return err
	}
	return f.awake(func() error {
		needed, err := f.tracker.Admit(file.Header) // the position may have moved during the download
		if !needed {
			return err
		}
		return f.applier.applyBatch(file)
	})
}
