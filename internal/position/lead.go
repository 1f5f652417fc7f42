package position

import (
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// NeedsSeal reports whether a file whose WAL ends at end, after so many commits, has
// anything for a seal to do.
func (t *Tracker) NeedsSeal(end wal.Cursor, commits uint64) bool {
	return end != t.state.Cursor || commits != t.state.SealedCommits || t.state.Sealed.Next == 0 || t.open != nil
}

// NextHeader describes the batch that would seal the file as it is now.
func (t *Tracker) NextHeader(file wal.Header, serial uint64, unixMilli int64) batch.Header {
	at, epoch := t.state.Sealed, max(t.origin(), t.state.Shipped.Epoch)
	return batch.Header{
		First: at.Next, Last: at.Next, PageSize: file.PageSize, PageCount: file.PageCount, UnixMilli: unixMilli, Pre: at.Checksum,
		Epoch: epoch, Origin: epoch, Serial: serial, WALSalt: file.Salt1(), WALFrame: file.Frame,
	}
}

// Cut is a batch that has just been written to the spool, with NextHeader.
type Cut struct {
	Batch sidefile.Spooled
	// Unchanged says that the batch leaves the database as it was.
	Unchanged bool
	Pgnos     []uint32 // whose checksums have changed

	// These describe the file that the batch was cut from.
	End           wal.Cursor
	Commits       uint64
	ChangeCounter uint32
	Unattended    sidefile.Unattended
}

// Sealed takes a batch into the spool, or removes it if only the WAL has moved.
// Storage.Sum is already that of the file after the batch.
func (t *Tracker) Sealed(cut Cut) {
	before := t.state.Sealed
	if cut.Unchanged && cut.Commits == t.state.SealedCommits && t.open == nil {
		t.storage.RemoveSpooled(before.Next)
	} else {
		t.addSpooled(cut.Batch)
		t.state.Sealed, t.state.Ahead.PageCount = cut.Batch.Position(), 0
		t.closeBatch(before, cut.Batch.Info)
	}
	t.state.Cursor, t.state.SealedCommits, t.state.ChangeCounter = cut.End, cut.Commits, cut.ChangeCounter
	t.state.Unattended = cut.Unattended
	if t.state.Inode == 0 {
		t.state.Inode = t.db.Inode()
	}
	t.publish(cut.Pgnos)
}

// SetUnattended saves what the next open may assume of the commits that are sealed now.
func (t *Tracker) SetUnattended(u sidefile.Unattended) {
	if u != t.state.Unattended {
		t.state.Unattended = u
		t.publish(nil)
	}
}

// SealedWithoutWAL handles a seal that finds no database in WAL mode, or finds one for
// the first time. It reports whether there is a first batch to cut.
func (t *Tracker) SealedWithoutWAL(hasData bool, commits uint64) bool {
	switch {
	case hasData && t.LedLast():
		return true
	case hasData:
		t.tracking = Foreign
		t.publish(nil)
	case commits != t.state.SealedCommits: // a first transaction failed after it had passed the gate
		t.state.SealedCommits = commits
		t.publish(nil)
	}
	return false
}

// OpenBatch is a leader's next batch, as far as it has been streamed. Whoever encodes a
// record's pages keeps Touched, Total, PageCount and Sums up to date.
type OpenBatch struct {
	// bucketOnly says that the rest of the batch can reach followers only by the bucket.
	bucketOnly bool
	// Touched pages go into the batch even if they have changed back, so that the
	// batch overwrites all that a follower has applied.
	Touched sidefile.PageSet

	// These describe the file after the last record.
	records   uint32
	commits   uint64
	Cursor    wal.Cursor
	Total     batch.Sum
	PageCount uint32
	Sums      map[uint32]batch.Sum // of the Touched pages
}

// OpenBatch returns the batch that is being streamed, or nil.
func (t *Tracker) OpenBatch() *OpenBatch { return t.open }

// SetStreaming turns the cutting of records on or off, from the next batch at the latest.
func (t *Tracker) SetStreaming(on bool) { t.streaming.Store(on) }

// StreamCommits calls cut, which is to call CutRecord, if there are new commits that may
// be streamed. needsSeal says that there are commits which can only go by the bucket.
func (t *Tracker) StreamCommits(cut func() error) (needsSeal bool, err error) {
	if !t.Known() {
		return false, nil
	}
	commits := t.control.Commits.Load()
	if !t.db.HasWAL() || t.state.Shipped.Next == 0 {
		return commits != t.state.SealedCommits, nil
	}
	done := t.state.SealedCommits
	if t.open != nil {
		done = t.open.commits
	}
	t.beginBatch(commits != done)
	if t.open != nil && !t.open.bucketOnly && commits != done {
		err = cut()
	}
	return t.open != nil && t.open.bucketOnly, err
}

// StreamBeforeSeal is StreamCommits for what a seal is about to cut, from a file whose
// WAL ends at end. A failure to stream must not stop the seal.
func (t *Tracker) StreamBeforeSeal(end wal.Cursor, commits uint64, cut func() error) {
	t.beginBatch(commits != t.state.SealedCommits || end.Frame > 0)
	if open := t.open; open != nil && !open.bucketOnly && (open.Cursor != end || open.commits != commits) {
		_ = cut()
	}
}

// beginBatch opens the next batch for streaming if the file has changed, or opens it for
// the bucket only if it may not be streamed.
func (t *Tracker) beginBatch(changed bool) {
	at, fencedEpoch := t.state.Sealed, t.control.FencedEpoch.Load()
	// Until the log has begun, a lost spool is cut anew in the same epoch.
	if t.open != nil || !t.streaming.Load() || fencedEpoch == 0 || t.state.Shipped.Next == 0 {
		return
	}
	// A stream starts after a batch of its own epoch, and never inside one that an
	// earlier process streamed. Then a batch's records have only one version.
	if at.Origin != fencedEpoch || t.config.Tail.Holds(tail.Offset{Epoch: fencedEpoch, Batch: at.Next}) {
		t.open = &OpenBatch{bucketOnly: true}
		t.coverOwnRecords(nil)
	} else if changed {
		t.open = &OpenBatch{Cursor: t.state.Cursor, commits: t.state.SealedCommits,
			Total: t.storage.Sum(), PageCount: t.storage.PageCount(), Sums: map[uint32]batch.Sum{}}
	}
}

// coverOwnRecords has the next batch include every page that an earlier process streamed
// after the last batch, since followers may have applied those. visit, if not nil, sees each record.
func (t *Tracker) coverOwnRecords(visit func(tail.Record)) {
	run, ok := t.recordsAfter(t.state.Sealed)
	if !ok {
		return
	}
	t.open = &OpenBatch{bucketOnly: true}
	// After a failure here, a follower may have to rebuild its file. Nothing is lost.
	_ = run.Walk(func(r tail.Record) (bool, error) {
		if visit != nil {
			visit(r)
		}
		return true, r.Pages(func(pgno uint32, _ []byte) error {
			t.open.Touched.Add(pgno)
			return nil
		})
	})
}

// recordsAfter returns the run of records in the node's tail that continues a position.
func (t *Tracker) recordsAfter(at batch.Position) (tail.Run, bool) {
	if t.config.Tail == nil {
		return tail.Run{}, false
	}
	return tail.Beyond(at, t.config.Tail)
}

// CutRecord appends to the tail what the file has gained since the open batch's last
// record. encode gives the record its pages, Post and Hash. After a failure the batch goes by the bucket only.
func (t *Tracker) CutRecord(file wal.Header, commits uint64, unixMilli int64, encode func(*tail.Record) error) error {
	open, at := t.open, t.state.Sealed
	header := t.NextHeader(file, commits, unixMilli)
	header.Pre, header.Epoch, header.Origin = open.Total.CRC, at.Origin, at.Origin
	record := tail.Record{Meta: tail.Meta{Info: batch.Info{Header: header}, Index: open.records, After: at}}
	err := encode(&record)
	if err == nil {
		open.Total = record.Sum()
		err = t.config.Tail.Append(record.Meta, record.Encode())
	}
	open.records++
	open.Cursor, open.commits, open.bucketOnly = file.Cursor, commits, err != nil
	return err
}

// closeBatch tells the stream that the open batch, which began at before, has been sealed as info.
func (t *Tracker) closeBatch(before batch.Position, info batch.Info) {
	if open := t.open; open != nil && !open.bucketOnly && open.Total == t.storage.Sum() {
		record := tail.Record{Meta: tail.Meta{Info: info, Index: open.records, Closes: true, After: before, Hash: open.Total.Hash}}
		_ = t.config.Tail.Append(record.Meta, record.Encode()) // followers then wait for the bucket
	}
	t.open = nil
}
