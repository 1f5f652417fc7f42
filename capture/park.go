package capture

// Once a program has closed a database it may copy the file, and closing that
// descriptor drops every lock that the process holds on it. So a File with no
// connections parks: it lets go of the database as at a clean stop, and connects
// only for as long as it has work.

// Park parks the file if Config.Idle allows, and the WAL can be emptied.
func (f *File) Park() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.parked || f.db == nil || f.place != PositionKnown {
		return nil
	}
	// Raised first: a process that arrives after the check below finds it, and waits.
	f.Control.Parked.Store(true)
	defer func() { f.Control.Parked.Store(f.parked) }()
	if !f.Idle() {
		return nil
	}
	err := f.stopCleanly()
	if f.parked = f.state.Clean != nil; f.parked {
		f.Control.Examined.Store(false)
	}
	return err
}

// stopCleanly empties the WAL, disconnects and records the files' stamps. It stays
// connected if the WAL will not empty.
func (f *File) stopCleanly() error {
	if err := f.settle(); err != nil {
		return err
	}
	if err := f.seal(); err != nil {
		return err
	}
	if witness := stampOf(f.Path + "-wal"); f.state.Cursor.Frame > 0 || witness.Inode == 0 || witness.Size > 0 {
		return nil
	}
	// Taken under the connection's lock, so that no change can come before them.
	f.state.Clean = &cleanStop{Database: stampOf(f.Path), WAL: stampOf(f.Path + "-wal")}
	f.changed(nil)
	return f.disconnect()
}

// Wake connects a parked file.
func (f *File) Wake() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.wake()
}

func (f *File) undisturbed() bool {
	return f.state.Clean != nil && *f.state.Clean == cleanStop{Database: stampOf(f.Path), WAL: stampOf(f.Path + "-wal")}
}

func (f *File) wake() error {
	if !f.parked {
		return nil
	}
	if !f.undisturbed() {
		return f.reopen()
	}
	if _, err := f.connect(false); err != nil {
		return err
	}
	h, err := f.db.Header()
	if err != nil {
		return err
	}
	if h.Frame > 0 || !f.undisturbed() {
		return f.reopen()
	}
	f.state.Cursor = h.Cursor
	f.opened()
	return nil
}

// reopen examines a file that has changed while parked, as Open would.
func (f *File) reopen() error {
	f.SetGate(0)
	f.Control.PositionVerified.Store(0)
	f.spool = spool{dir: f.dir}
	if err := f.disconnect(); err != nil {
		return err
	}
	if err := f.examine(); err != nil {
		f.state.Clean = nil // or the next try would skip the examination
		return err
	}
	f.opened()
	return nil
}
