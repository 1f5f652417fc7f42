package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// isBlank reports whether a frame has no salt and no checksum. Without the shim, SQLite
// before 3.50.2 can commit such frames. It reads them, but its recovery stops at the first.
func isBlank(frame []byte) bool { return [16]byte(frame[8:]) == [16]byte{} }

// RepairChecksums gives blank frames their checksums, so that later commits survive a crash.
// It looks for blank frames once after Open, and again whenever a read has met one. Under a
// hold it also looks at each new frame, since no read meets one whose page was written again.
// If a writer holds the write lock, the work is left to the next call.
func (db *DB) RepairChecksums() error {
	if db.noBlankFrames && !db.heldPastChecked() {
		return nil
	}
	var first uint32
	err := db.Read(func(v View) (err error) {
		if !db.noBlankFrames || v.Salt != db.checked.Salt {
			db.checked = Cursor{}
		}
		first, err = v.firstBlank(db.checked.Frame)
		db.checked = v.Cursor
		return err
	})
	if err == nil && first != 0 {
		err = db.Write((*Tx).repairChecksums)
	}
	db.noBlankFrames = err == nil
	if err != nil && !errors.Is(err, ErrBusy) {
		return fmt.Errorf("complete the checksums in %s: %w", db.log.Name(), err)
	}
	return nil
}

// heldPastChecked reports whether there is a hold, and the WAL may have frames that were not looked at.
func (db *DB) heldPastChecked() bool {
	if !db.Held() {
		return false
	}
	h, err := db.index.Header()
	return err != nil || h.Cursor != db.checked
}

// firstBlank returns 0 if no frame after from is blank.
func (v View) firstBlank(from uint32) (uint32, error) {
	var head [frameHeaderBytes]byte
	for frame := from + 1; frame <= v.Frame; frame++ {
		if _, err := v.db.log.ReadAt(head[:], v.db.frameOffset(frame)); err != nil {
			return 0, err
		}
		if isBlank(head[:]) {
			return frame, nil
		}
	}
	return 0, nil
}

// repairChecksums rewrites the chain of checksums from the first blank frame on, and
// publishes the chain's new end.
func (tx *Tx) repairChecksums() error {
	db, b := tx.db, tx.db.frame
	first, err := tx.Before.firstBlank(0)
	if err != nil || first == 0 {
		return err
	}
	// The WAL's header ends in a checksum, as a frame's does.
	previous := int64(fileHeaderBytes)
	if first > 1 {
		previous = db.frameOffset(first-1) + frameHeaderBytes
	}
	if _, err := db.log.ReadAt(b[:8], previous-8); err != nil {
		return err
	}
	tx.head.sum = [2]uint32{binary.BigEndian.Uint32(b), binary.BigEndian.Uint32(b[4:])}
	for frame := first; frame <= tx.head.Frame; frame++ {
		if _, err := db.log.ReadAt(b, db.frameOffset(frame)); err != nil {
			return err
		}
		tx.chain(b[:frameHeaderBytes], b[frameHeaderBytes:])
		// The first blank frame is written last, so that a failed attempt is made again.
		if frame == first {
			tx.frames = append(tx.frames, b[:frameHeaderBytes]...)
		} else if _, err := db.log.WriteAt(b[:frameHeaderBytes], db.frameOffset(frame)); err != nil {
			return err
		}
	}
	db.index.publish(tx.head)
	if _, err := db.log.WriteAt(tx.frames, db.frameOffset(first)); err != nil {
		return err
	}
	return db.log.Sync()
}
