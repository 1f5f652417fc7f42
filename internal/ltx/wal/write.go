package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
)

const (
	magicLittleEndian = 0x377f0682
	flushBytes        = 256 << 10
)

// Tx appends one transaction to the WAL, as a SQLite writer would.
type Tx struct {
	// Before is the database as the transaction found it.
	Before View

	db       *DB
	head     Header
	frames   []byte // encoded and not yet written; they end at head.Frame
	held     []byte // the latest page, which may become the commit frame
	heldPgno uint32
	started  bool
}

// Write calls use under the write lock. Nothing is visible, to readers or to
// crash recovery, unless use calls Commit.
func (db *DB) Write(use func(*Tx) error) error {
	var h Header
	if err := retryWhileBusy(func() (bool, error) {
		if _, err := db.Header(); err != nil {
			return false, err
		}
		ok, err := db.handle.Lock(writeSlot, true)
		if !ok {
			return false, err
		}
		h, err = db.index.Header()
		if err != nil {
			db.handle.Unlock(writeSlot, true)
		}
		if errors.Is(err, ErrHeaderUnreadable) {
			return false, nil
		}
		return true, err
	}); err != nil {
		return err
	}
	defer db.handle.Unlock(writeSlot, true)
	before, err := db.view(h)
	if err != nil {
		return err
	}
	return use(&Tx{Before: before, db: db, head: before.Header})
}

// Put adds a page to the transaction.
func (tx *Tx) Put(pgno uint32, page []byte) error {
	if tx.heldPgno != 0 {
		if err := tx.appendHeld(0); err != nil {
			return err
		}
	}
	tx.held, tx.heldPgno = append(tx.held[:0], page...), pgno
	if len(tx.frames) >= flushBytes {
		return tx.flush()
	}
	return nil
}

// Commit publishes the pages with the database's new size, and returns the end
// of the WAL. Like synchronous=NORMAL, it leaves the fsync to the checkpoint.
func (tx *Tx) Commit(pageCount uint32) (Cursor, error) {
	if tx.heldPgno == 0 {
		if pageCount == tx.Before.PageCount {
			return tx.Before.Cursor, nil
		}
		// Only a frame can carry a new size.
		tx.held, tx.heldPgno = make([]byte, tx.db.pageSize), 1
		if err := tx.Before.ReadPage(1, tx.held); err != nil {
			return Cursor{}, err
		}
	}
	if err := tx.appendHeld(pageCount); err != nil {
		return Cursor{}, err
	}
	if err := tx.flush(); err != nil {
		return Cursor{}, err
	}
	tx.head.PageCount = pageCount
	tx.head.change++
	tx.db.ownCommits++
	tx.db.index.publish(tx.head)
	return tx.head.Cursor, nil
}

func (tx *Tx) order() binary.ByteOrder {
	if tx.head.bigEndian {
		return binary.BigEndian
	}
	return binary.LittleEndian
}

// appendHeld encodes the held page as a frame. A pageCount above 0 makes it the commit frame.
func (tx *Tx) appendHeld(pageCount uint32) error {
	if tx.head.Frame == 0 {
		if err := tx.startFile(); err != nil {
			return fmt.Errorf("start the WAL: %w", err)
		}
	}
	if err := tx.db.index.add(tx.head.Frame+1, tx.heldPgno, !tx.started); err != nil {
		return err
	}
	tx.started = true
	tx.head.Frame++

	var b [frameHeaderBytes]byte
	binary.BigEndian.PutUint32(b[0:], tx.heldPgno)
	binary.BigEndian.PutUint32(b[4:], pageCount)
	tx.chain(b[:], tx.held)
	tx.frames = append(append(tx.frames, b[:]...), tx.held...)
	return nil
}

// chain gives the next frame's header its salt and checksum.
func (tx *Tx) chain(header, page []byte) {
	binary.BigEndian.PutUint64(header[8:], tx.head.Salt)
	tx.head.sum = checksum(tx.order(), checksum(tx.order(), tx.head.sum, header[:8]), page)
	binary.BigEndian.PutUint32(header[16:], tx.head.sum[0])
	binary.BigEndian.PutUint32(header[20:], tx.head.sum[1])
}

func (tx *Tx) flush() error {
	_, err := tx.db.log.WriteAt(tx.frames, tx.db.frameOffset(tx.head.Frame+1)-int64(len(tx.frames)))
	tx.frames = tx.frames[:0]
	return err
}

// startFile writes the WAL's header under a fresh salt. It syncs, or a power cut
// could leave the old header over a part of the old frames.
func (tx *Tx) startFile() error {
	salt1 := tx.head.Salt1() + 1
	if tx.head.Salt == 0 {
		salt1 = rand.Uint32()
	}
	tx.head.Salt = uint64(salt1)<<32 | uint64(rand.Uint32())
	tx.head.bigEndian = false

	var b [fileHeaderBytes]byte
	binary.BigEndian.PutUint32(b[0:], magicLittleEndian)
	binary.BigEndian.PutUint32(b[4:], indexVersion)
	binary.BigEndian.PutUint32(b[8:], tx.db.pageSize)
	binary.BigEndian.PutUint64(b[16:], tx.head.Salt)
	tx.head.sum = checksum(tx.order(), [2]uint32{}, b[:24])
	binary.BigEndian.PutUint32(b[24:], tx.head.sum[0])
	binary.BigEndian.PutUint32(b[28:], tx.head.sum[1])
	if _, err := tx.db.log.WriteAt(b[:], 0); err != nil {
		return err
	}
	return tx.db.log.Sync()
}
