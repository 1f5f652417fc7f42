package capture

import (
	"bytes"
	"errors"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

var errTooLarge = errors.New("too large for a record")

// recorder cuts a leader's commits into records for the peer link.
type recorder struct{ shared }

// cut appends what v adds to the open batch. A change that the tail cannot take is no
// error, since it goes by the bucket.
func (r *recorder) cut(v wal.View, commits uint64) error {
	r.watcher.Reading(v)
	open := r.tracker.OpenBatch()
	err := r.tracker.CutRecord(v.Header, commits, batch.Stamp(time.Now()), func(record *tail.Record) error {
		candidates, err := r.writtenSince(open, v)
		if err != nil {
			return err
		}
		var body bytes.Buffer
		record.Info, err = batch.Encode(&body, record.Header, "", func(emit batch.PageFunc) (ltx.Checksum, error) {
			err := r.emitChanges(open, v, candidates, emit)
			return open.Total.CRC, err
		})
		record.LTX, record.Hash = body.Bytes(), open.Total.Hash
		return err
	})
	if errors.Is(err, errTooLarge) || errors.Is(err, tail.ErrFull) {
		return nil
	}
	return err
}

// writtenSince lists the pages that may have changed since the open batch's last record.
func (r *recorder) writtenSince(open *position.OpenBatch, v wal.View) (*sidefile.PageSet, error) {
	chain := sidefile.ChainAt(open.Cursor, 0)
	if !chain.Reaches(v.Cursor) {
		chain = r.followJournal(open.Cursor)
	}
	maxPages := tail.MaxPageBytes / v.PageSize
	if !chain.Reaches(v.Cursor) || max(v.PageCount, open.PageCount)-min(v.PageCount, open.PageCount) > maxPages {
		return nil, errTooLarge
	}
	chain.Pages.AddRange(open.PageCount+1, v.PageCount)
	if err := v.EachPgno(chain.Frame, chain.Pages.Add); err != nil {
		return nil, err
	}
	if chain.Pages.Count() > int(maxPages) {
		return nil, errTooLarge
	}
	return &chain.Pages, nil
}

// emitChanges emits the candidates that have changed, and brings open's checksums up to v.
func (r *recorder) emitChanges(open *position.OpenBatch, v wal.View, candidates *sidefile.PageSet, emit batch.PageFunc) error {
	for ; open.PageCount > v.PageCount; open.PageCount-- {
		r.setSum(open, open.PageCount, batch.Sum{})
	}
	open.PageCount = v.PageCount
	page := make([]byte, v.PageSize)
	for pgno := range candidates.Ascending {
		if pgno == 0 || pgno > v.PageCount || pgno == ltx.LockPgno(v.PageSize) {
			continue
		}
		if err := v.ReadPage(pgno, page); err != nil {
			return err
		}
		changed := r.setSum(open, pgno, batch.PageSum(pgno, page))
		if !changed {
			continue
		}
		if err := emit(pgno, page); err != nil {
			return err
		}
	}
	return nil
}

func (r *recorder) setSum(open *position.OpenBatch, pgno uint32, sum batch.Sum) (changed bool) {
	old, ok := open.Sums[pgno]
	if !ok {
		old = r.sums().Get(pgno)
	}
	if old != sum {
		open.Total, open.Sums[pgno] = open.Total.Swap(old, sum), sum
		open.Touched.Add(pgno)
	}
	return old != sum
}
