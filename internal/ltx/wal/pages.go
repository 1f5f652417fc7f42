package wal

import (
	"iter"
	"sync"

	"github.com/superfly/ltx"
)

// runBytes bounds one read of the database file. It is the largest page, and so
// the most that SQLite itself asks of a VFS.
const runBytes = 64 << 10

var runBuffers = sync.Pool{New: func() any { return new([runBytes]byte) }}

// ReadPages visits the pages that pgnos names, in that order, except the lock page and
// pages outside the database. Neighbours in the database file share a read. A page's
// bytes are valid until visit returns.
func (v View) ReadPages(pgnos iter.Seq[uint32], visit func(pgno uint32, page []byte) error) error {
	buffer := runBuffers.Get().(*[runBytes]byte)
	defer runBuffers.Put(buffer)
	size := v.PageSize
	var first, count uint32 // the pages that wait to be read from the file
	// A VFS that checks each page, as SQLite's cksumvfs does, refuses a longer read.
	multiPageReads := true
	flush := func() (err error) {
		if multiPageReads && count > 1 {
			multiPageReads = v.db.handle.ReadAt(buffer[:count*size], int64(first-1)*int64(size)) == nil
		}
		for i := uint32(0); i < count && err == nil; i++ {
			page := buffer[i*size : (i+1)*size]
			if !multiPageReads || count == 1 {
				err = v.db.handle.ReadAt(page, int64(first+i-1)*int64(size))
			}
			if err == nil {
				err = visit(first+i, page)
			}
		}
		count = 0
		return err
	}
	for pgno := range pgnos {
		if pgno == 0 || pgno > v.PageCount || pgno == ltx.LockPgno(size) {
			continue
		}
		frame, err := v.db.index.find(pgno, v.Frame)
		if err == nil && (frame != 0 || pgno != first+count || count*size == runBytes) {
			err = flush()
		}
		if err != nil {
			return err
		}
		if frame == 0 {
			first, count = pgno-count, count+1
			continue
		}
		if err := v.readFrame(frame, pgno, buffer[:size]); err != nil {
			return err
		}
		if err := visit(pgno, buffer[:size]); err != nil {
			return err
		}
	}
	return flush()
}
