package wal

// A pause keeps other connections from beginning a transaction, by taking their read marks.
//
// The write lock would stop writers too, but with SQLITE_BUSY: at once for a connection with no
// busy handler, or one that has already read. A connection that can get no read mark sleeps
// and tries again inside SQLite, for about ten seconds, and its application sees only a delay.

// lockState is a handle's lock on one read mark.
type lockState int

const (
	unlocked lockState = iota
	shared
	exclusive
)

// Pause takes the read marks that are free, and reports whether no transaction is left on
// the others. Call it again until then, and end with Resume. It needs BlockRestart's hold.
//
// A new transaction that cannot set a mark tries to share the highest. So the marks that are
// still in use get a shared lock, and the others an exclusive lock and the latest frame.
func (db *DB) Pause() (drained bool, err error) {
	drained = true
	for reader := 1; reader < readerCount; reader++ {
		if reader == db.hold.reader || reader == db.pinned {
			continue
		}
		if err := db.takeMark(reader); err != nil {
			return false, err
		}
		drained = drained && db.paused[reader] == exclusive
	}
	return drained, nil
}

func (db *DB) takeMark(reader int) error {
	slot := readSlot0 + reader
	if db.paused[reader] != exclusive {
		db.dropMark(reader)
		ok, err := db.handle.Lock(slot, true)
		if err != nil {
			return err
		}
		if !ok {
			ok, err = db.handle.Lock(slot, false)
			if ok {
				db.paused[reader] = shared
			}
			return err
		}
		db.paused[reader] = exclusive
	}
	if h, err := db.index.Header(); err == nil {
		db.readMark(reader).Store(h.Frame)
	}
	return nil
}

func (db *DB) dropMark(reader int) {
	if state := db.paused[reader]; state != unlocked {
		db.handle.Unlock(readSlot0+reader, state == exclusive)
		db.paused[reader] = unlocked
	}
}

// LiftLimit lets a checkpoint copy the whole WAL, once Pause has reported that it is drained.
// The pause's own locks then keep the WAL from restarting, in place of the hold.
func (db *DB) LiftLimit() error {
	if db.hold.reader != 0 {
		db.Release()
	}
	_, err := db.Pause()
	return err
}

// Resume ends a pause. After LiftLimit it blocks restarts again, unless AllowRestart has been
// called. If that fails, the DB is left with no hold.
func (db *DB) Resume() (err error) {
	last := 0 // this mark keeps the WAL from restarting until there is a hold
	for reader := 1; reader < readerCount; reader++ {
		if last == 0 && db.paused[reader] == exclusive && !db.Held() {
			last = reader
		} else {
			db.dropMark(reader)
		}
	}
	if last == 0 {
		return nil
	}
	defer db.dropMark(last)
	return retryWhileBusy(func() (bool, error) {
		err := db.BlockRestart(0)
		return db.Held(), err
	})
}
