package capture

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// parker lets go of the database, and takes it up again.
//
// Once a program has closed a database it may copy the file, and closing that descriptor
// drops every lock that the process holds on the file. So a File with no connections
// parks: it disconnects as at a clean stop, and connects only while it has work.
type parker struct {
	shared
	examiner     *examiner
	sealer       *sealer
	checkpointer *checkpointer
	idle         func() bool
	parked       bool
}

func (p *parker) park() error {
	if p.parked || !p.conn.HasWAL() || !p.tracker.Known() {
		return nil
	}
	// Set first, so that a process which arrives after the check below waits.
	p.control.Parked.Store(true)
	defer func() { p.control.Parked.Store(p.parked) }()
	if !p.idle() {
		return nil
	}
	err := p.stopCleanly()
	p.parked = p.tracker.Saved().Clean != nil
	if p.parked {
		p.control.Examined.Store(false)
	}
	return err
}

// stopCleanly empties the WAL, records the files' stamps and disconnects. It stays
// connected if the WAL will not empty.
func (p *parker) stopCleanly() error {
	if err := p.checkpointer.truncateIfVerified(); err != nil {
		return err
	}
	if err := p.sealer.seal(); err != nil {
		return err
	}
	// Taken while the connection holds its lock, so that no change can come before them.
	stamps := sidefile.StampsOf(p.conn.path)
	if p.tracker.Saved().Cursor.Frame > 0 || stamps.WAL.Inode == 0 || stamps.WAL.Size > 0 {
		return nil
	}
	p.tracker.RecordCleanStop(stamps)
	return p.conn.disconnect()
}

// undisturbed reports whether the files are as stopCleanly left them.
func (p *parker) undisturbed() bool {
	clean := p.tracker.Saved().Clean
	return clean != nil && *clean == sidefile.StampsOf(p.conn.path)
}

// replaceQuiet is how long a parked file must lie still before a seal takes a copy over it as complete.
const replaceQuiet = time.Second

// beingReplaced reports whether something other than SQLite has just written the parked file.
// Half a copy would look like a damaged or an empty database, and be restored from the log.
func (p *parker) beingReplaced() bool {
	clean, now := p.tracker.Saved().Clean, sidefile.StampsOf(p.conn.path)
	age := time.Since(time.Unix(0, now.Database.Modified))
	return clean != nil && (now.WAL == clean.WAL || now.WAL.Inode == 0) && age.Abs() < replaceQuiet && p.idle()
}

// wake connects a parked file.
func (p *parker) wake() error {
	if !p.parked {
		return nil
	}
	if !p.undisturbed() {
		return p.reopen()
	}
	if _, err := p.conn.connect(false); err != nil {
		return err
	}
	end, err := p.conn.WALEnd()
	if err != nil {
		return err
	}
	if end.Frame > 0 || !p.undisturbed() {
		return p.reopen()
	}
	p.parked = false
	p.tracker.Reconnected(end)
	return nil
}

// reopen examines a file that has changed while parked, as Open would.
func (p *parker) reopen() error {
	p.tracker.BeginReopen()
	if err := p.conn.disconnect(); err != nil {
		return err
	}
	if err := p.examiner.examine(); err != nil {
		p.tracker.ForgetCleanStop()
		return err
	}
	p.parked = false
	p.tracker.EndOpen()
	return nil
}

// close lets go for good. last is as for File.Close.
func (p *parker) close(last bool) error {
	var err error
	if last && p.conn.HasWAL() && p.tracker.Known() {
		err = p.stopCleanly()
		err = errors.Join(err, p.watcher.Leave())
	}
	err = errors.Join(err, p.conn.disconnect())
	if saved := p.tracker.Saved(); last && (saved.Clean != nil || saved.Unattended.Synced) {
		err = errors.Join(err, p.side.Spool.Sync(p.tracker.Spooled()), p.side.Cache.Sync())
	}
	if last && len(p.tracker.Spooled()) > 0 {
		fate := "ship"
		if !p.tracker.LedLast() {
			fate = "are rescued"
		}
		report.Errorf("%s: commits that are not in the bucket stay on this disk, and %s when it is next opened", p.conn.path, fate)
	}
	return errors.Join(err, p.side.Cache.Close())
}
