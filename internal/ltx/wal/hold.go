package wal

import "sync/atomic"

// A hold is a reader's lock that a DB keeps between calls. It has two forms:
//
//   - A shared lock on one of the read marks 1 to 4 blocks a restart of the WAL. Checkpoints
//     go as far as that mark.
//   - A shared lock on read mark 0 blocks checkpoints. The WAL restarts only when all of it has
//     been checkpointed, so no frame that is written from then on can be lost to a restart.
//
// The DB takes the new lock before it drops the old one.
type hold struct {
	reader           int // the read mark that blocks restarts, or 0
	blocksCheckpoint bool
}

// NoLimit is the read mark that limits no checkpoint.
const NoLimit = unusedReadMark

func (db *DB) readMark(reader int) *atomic.Uint32 {
	return word(db.index.segments[0], readMarkOffset+4*reader)
}

// owns reports whether the handle has a lock on a read mark. A handle cannot take a lock twice.
func (db *DB) owns(reader int) bool {
	if reader == 0 {
		return db.hold.blocksCheckpoint
	}
	return reader == db.hold.reader || reader == db.pinned || db.paused[reader] != unlocked
}

// Held reports whether the DB has a hold of either form.
func (db *DB) Held() bool { return db.hold != hold{} }

// AllowsRestart reports whether the hold is the one that AllowRestart takes.
func (db *DB) AllowsRestart() bool { return db.hold.blocksCheckpoint }

// BlockRestart keeps the WAL from restarting, and lets checkpoints go up to frame limit. If
// other connections have every read mark, the hold stays as it is or shares one of theirs.
// Header must have succeeded before.
func (db *DB) BlockRestart(limit uint32) error {
	if db.hold.reader != 0 && db.readMark(db.hold.reader).Load() == limit {
		return nil
	}
	return db.MoveHold(limit)
}

// MoveHold is BlockRestart, but goes to another read mark even if the limit stays the same.
//
// A checkpoint that has found a mark in its way waits for that mark's lock, and does not read the
// mark again. A hold that took that mark meanwhile would keep it waiting, whatever the limit.
func (db *DB) MoveHold(limit uint32) error {
	reader, err := db.claimMark(limit)
	if reader == 0 && err == nil && db.hold.reader == 0 {
		reader, err = db.shareMark()
	}
	if reader == 0 {
		return err
	}
	db.Release()
	db.hold.reader = reader
	return nil
}

// claimMark sets a read mark that no connection uses, and returns it with a shared lock, or
// returns 0. It starts from the last mark, as SQLite starts from the first.
func (db *DB) claimMark(frame uint32) (int, error) {
	for reader := readerCount - 1; reader > 0; reader-- {
		if db.owns(reader) {
			continue
		}
		ok, err := db.handle.Lock(readSlot0+reader, true)
		if ok {
			db.readMark(reader).Store(frame)
			db.handle.Unlock(readSlot0+reader, true)
			ok, err = db.handle.Lock(readSlot0+reader, false)
		}
		if err != nil {
			return 0, err
		} else if ok {
			return reader, nil
		}
	}
	return 0, nil
}

// shareMark returns any read mark with a shared lock, or 0.
func (db *DB) shareMark() (int, error) {
	for reader := readerCount - 1; reader > 0; reader-- {
		if db.owns(reader) {
			continue
		}
		if ok, err := db.handle.Lock(readSlot0+reader, false); err != nil {
			return 0, err
		} else if ok {
			return reader, nil
		}
	}
	return 0, nil
}

// AllowRestart lets the WAL restart, and blocks checkpoints instead. In between, while it
// has both locks, it calls note with the last frames that a restart could then take.
// If a checkpoint is copying, or note fails, the hold stays as it is.
func (db *DB) AllowRestart(note func(Header) error) error {
	if db.hold.blocksCheckpoint {
		return nil
	}
	ok, err := db.handle.Lock(readSlot0, false)
	if !ok {
		return err
	}
	h, err := db.Header()
	if err == nil {
		err = note(h)
	}
	if err != nil {
		db.handle.Unlock(readSlot0, false)
		return err
	}
	db.Release()
	db.hold.blocksCheckpoint = true
	return nil
}

// Release ends the hold, if there is one.
func (db *DB) Release() {
	if db.hold.reader != 0 {
		db.handle.Unlock(readSlot0+db.hold.reader, false)
	}
	if db.hold.blocksCheckpoint {
		db.handle.Unlock(readSlot0, false)
	}
	db.hold = hold{}
}

// EachPgno visits the page number of each frame after from, up to and including to. The
// caller has a hold, under which those frames were written or BlockRestart still applies.
func (db *DB) EachPgno(from, to uint32, visit func(pgno uint32)) error {
	return db.index.EachPgno(from, to, visit)
}

// Checkpointed counts the frames that are in the main file. Header must have succeeded before.
func (db *DB) Checkpointed() uint32 { return word(db.index.segments[0], backfillOffset).Load() }

// Copying reports whether a checkpoint has begun to copy frames, and has not finished. Another
// goroutine may call it during a pause, which maps no segment.
func (db *DB) Copying() bool {
	return word(db.index.segments[0], backfillAttemptedOffset).Load() > db.Checkpointed()
}

// Frames is the length of the WAL, or 0 while a commit is being published. It never waits.
func (db *DB) Frames() uint32 {
	h, _ := db.index.Header() // the zero header, after an error
	return h.Frame
}

// OthersCommits counts the commits up to h that this DB did not write. Only the difference
// between two counts has a meaning, and SQLite's recovery of the wal-index sets the count back.
func (db *DB) OthersCommits(h Header) uint32 { return h.change - db.ownCommits }

// Sync makes the WAL file durable.
func (db *DB) Sync() error { return db.log.Sync() }
