package restore

import (
	"bytes"
	"fmt"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// walTx is a transaction on a live database's WAL, as wal.Tx is.
type walTx interface {
	Put(pgno uint32, page []byte) error
	Commit(pageCount uint32) (wal.Cursor, error)
}

// Live writes the pages of one log file onto a database that others have open. Readers
// see nothing of it before Commit. It is not for users: package capture calls it.
type Live struct {
	tx        walTx
	change    *batch.Change
	pageCount uint32
}

// BeginLive starts a write in tx that will leave the database with pageCount pages. sums
// has the checksums of the database's pages, and changes only at Commit.
func BeginLive(tx walTx, sums *batch.Sums, pageCount uint32) *Live {
	return &Live{tx: tx, change: sums.Begin(pageCount), pageCount: pageCount}
}

// Put writes a page, unless the database has that content already. Pages must ascend.
func (l *Live) Put(pgno uint32, page []byte) error {
	if l.change.Skips(pgno) {
		return fmt.Errorf("%w: it skips the pages before %d", batch.ErrDamaged, pgno)
	}
	differs := l.change.Put(pgno, page)
	if !differs {
		return nil
	}
	return l.tx.Put(pgno, page)
}

// Sum is that of the database with the pages so far.
func (l *Live) Sum() batch.Sum { return l.change.Total() }

// Verify checks that the pages so far give the database that info describes.
func (l *Live) Verify(info batch.Info) error { return l.change.Verify(info) }

// Commit publishes the pages and updates the checksums. It returns the end of the WAL,
// and the pages that have changed, apart from those added at the end of the database.
func (l *Live) Commit() (end wal.Cursor, changed []uint32, err error) {
	end, err = l.tx.Commit(l.pageCount)
	if err != nil {
		return wal.Cursor{}, nil, err
	}
	l.change.Commit()
	return end, l.change.Pgnos(), nil
}

// PutDifferences puts in tx each page of the image that a live database lacks or has
// with other content. That database has pageCount pages, which readPage reads. The caller
// commits.
func (m *Image) PutDifferences(tx walTx, pageCount uint32, readPage func(pgno uint32, page []byte) error) error {
	pageSize := m.Head.PageSize
	want, have := make([]byte, pageSize), make([]byte, pageSize)
	for i := range m.Head.PageCount {
		pgno := i + 1
		if pgno == ltx.LockPgno(pageSize) {
			continue
		}
		if _, err := m.File.ReadAt(want, int64(i)*int64(pageSize)); err != nil {
			return err
		}
		if pgno <= pageCount {
			if err := readPage(pgno, have); err != nil {
				return err
			}
			if bytes.Equal(want, have) {
				continue
			}
		}
		if err := tx.Put(pgno, want); err != nil {
			return err
		}
	}
	return nil
}
