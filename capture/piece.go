package capture

import (
	"bytes"
	"errors"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// openBatch is a leader's next batch, as far as it has been streamed.
type openBatch struct {
	// touched pages go into the batch even if they have changed back, so that the
	// batch overwrites all that a follower has applied.
	touched pageSet
	// broken says that the rest of the batch can reach followers only by the bucket.
	broken bool

	index     uint32
	cursor    wal.Cursor
	commits   uint64
	sums      map[uint32]batch.Sum // over File.sums
	total     batch.Sum
	pageCount uint32
}

// SetStreaming turns the cutting of pieces on or off, from the next batch at the latest.
func (f *File) SetStreaming(on bool) { f.streaming.Store(on) }

// StreamCommits adds the latest commits to the node's tail. It reports false if they have
// to go by the bucket, which calls for a seal.
func (f *File) StreamCommits() (streamed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.place != PositionKnown || f.parked {
		return true, nil
	}
	commits := f.Control.Commits.Load()
	if f.db == nil || f.state.Shipped.Next == 0 {
		return commits == f.state.Commits, nil
	}
	done := f.state.Commits
	if f.open != nil {
		done = f.open.commits
	}
	if f.beginBatch(commits != done); f.open != nil && !f.open.broken && commits != done {
		err = f.db.ReadCounted(f.Control.Commits.Load, f.cutPiece)
	}
	return f.open == nil || !f.open.broken, err
}

// beginBatch opens the next batch for streaming, if it has changes or must be sealed.
func (f *File) beginBatch(changed bool) {
	at, gate := f.state.Sealed, f.Control.Gate.Load()
	// Until the log has begun, a lost spool is cut anew in the same epoch.
	if f.open != nil || !f.streaming.Load() || gate == 0 || f.state.Shipped.Next == 0 {
		return
	}
	// A stream starts after a batch of its own epoch, and never inside one that an
	// earlier process streamed. Then a batch's pieces have only one version.
	if at.Origin != gate || f.Tail.Holds(tail.Offset{Epoch: gate, Batch: at.Next}) {
		f.open = &openBatch{broken: true}
		f.reviewOwnPieces(func(tail.Record) {})
	} else if changed {
		f.open = &openBatch{cursor: f.state.Cursor, commits: f.state.Commits, sums: map[uint32]batch.Sum{},
			total: f.sums.Total(), pageCount: f.sums.PageCount()}
	}
}

// reviewOwnPieces visits what an earlier process streamed after the last batch, and
// has the next batch cover its pages.
func (f *File) reviewOwnPieces(visit func(tail.Record)) {
	if f.Tail == nil {
		return
	}
	if run, ok := tail.Beyond(f.state.Sealed, f.Tail); ok {
		f.open = &openBatch{broken: true}
		// After a failure a follower may have to rebuild, and no more.
		_ = run.Walk(func(p tail.Record) (bool, error) {
			visit(p)
			return true, p.Pages(func(pgno uint32, _ []byte) error {
				f.open.touched.add(pgno)
				return nil
			})
		})
	}
}

// Recovered drops the whole tail if a successor has shipped it as the log's next batch,
// made from this node's pieces. That spares a download of the database. The batch's
// checksum is only a hint, so the piece that it ends with must have the file's hash.
func (f *File) Recovered(fence batch.Info) (found bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.wake(); err != nil || f.Tail == nil || f.place != PositionKnown || f.state.Shipped.Accepts(fence.Header) != nil {
		return false, err
	}
	if run, ok := tail.Beyond(f.state.Shipped, f.Tail); ok {
		_ = run.Walk(func(p tail.Record) (bool, error) { // a failure finds nothing
			found = p.Origin == fence.Origin && p.Serial == fence.Serial && p.UnixMilli == fence.UnixMilli &&
				p.Post == fence.Post && p.Sum() == f.sums.Total()
			return !found, nil
		})
	}
	if !found {
		return false, nil
	}
	if err := f.dropFloor(); err != nil {
		return false, err
	}
	f.state.Shipped, f.state.Sealed, f.state.Unconfirmed, f.open = fence.Position(), fence.Position(), true, nil
	err = f.spool.clear()
	f.changed(nil)
	return true, err
}

var errTooLarge = errors.New("too large for a piece")

// cutPiece appends what v adds to the open batch. A failure breaks the batch.
func (f *File) cutPiece(v wal.View, commits uint64) error {
	o, at := f.open, f.state.Sealed
	p := tail.Record{Meta: tail.Meta{Index: o.index, After: at, Info: batch.Info{Header: batch.Header{
		First: at.Next, Last: at.Next, PageSize: v.PageSize, PageCount: v.PageCount, UnixMilli: batch.Stamp(time.Now()),
		Pre: o.total.CRC, Epoch: at.Origin, Origin: at.Origin, Serial: commits, WALSalt: v.Salt1(), WALFrame: v.Frame}}}}
	var body bytes.Buffer
	candidates, err := f.sinceLastPiece(v)
	if err == nil {
		p.Info, err = batch.Encode(&body, p.Header, "", func(emit batch.PageFunc) (ltx.Checksum, error) {
			err := f.emitChanges(v, candidates, emit)
			return o.total.CRC, err
		})
	}
	if p.LTX, p.Hash = body.Bytes(), o.total.Hash; err == nil {
		err = f.Tail.Append(p.Meta, p.Encode())
	}
	o.index, o.cursor, o.commits, o.broken = o.index+1, v.Cursor, commits, err != nil
	if errors.Is(err, errTooLarge) || errors.Is(err, tail.ErrFull) {
		return nil
	}
	return err
}

func (f *File) sinceLastPiece(v wal.View) (*pageSet, error) {
	o := f.open
	t := trail{salts: []uint64{o.cursor.Salt}, frame: o.cursor.Frame}
	if !t.reaches(v.Cursor) {
		t = f.followJournal(o.cursor)
	}
	most := tail.MaxPageBytes / v.PageSize
	if !t.reaches(v.Cursor) || max(v.PageCount, o.pageCount)-min(v.PageCount, o.pageCount) > most {
		return nil, errTooLarge
	}
	t.pages.addRange(o.pageCount+1, v.PageCount)
	if err := v.EachPgno(t.frame, t.pages.add); err != nil {
		return nil, err
	}
	if t.pages.count() > int(most) {
		return nil, errTooLarge
	}
	return &t.pages, nil
}

func (f *File) emitChanges(v wal.View, candidates *pageSet, emit batch.PageFunc) error {
	o := f.open
	swap := func(pgno uint32, sum batch.Sum) bool {
		old, ok := o.sums[pgno]
		if !ok {
			old = f.sums.Get(pgno)
		}
		if old != sum {
			o.total, o.sums[pgno] = o.total.Swap(old, sum), sum
			o.touched.add(pgno)
		}
		return old != sum
	}
	for ; o.pageCount > v.PageCount; o.pageCount-- {
		swap(o.pageCount, batch.Sum{})
	}
	o.pageCount = v.PageCount
	page := make([]byte, v.PageSize)
	for pgno := range candidates.ascending {
		if pgno == 0 || pgno > v.PageCount || pgno == ltx.LockPgno(v.PageSize) {
			continue
		}
		if err := v.ReadPage(pgno, page); err != nil {
			return err
		}
		if swap(pgno, batch.PageSum(pgno, page)) {
			if err := emit(pgno, page); err != nil {
				return err
			}
		}
	}
	return nil
}

// lastPiece streams what a seal is about to cut. Its failure must not stop the seal.
func (f *File) lastPiece(v wal.View, commits uint64) {
	f.beginBatch(commits != f.state.Commits || v.Frame > 0)
	if o := f.open; o != nil && !o.broken && (o.cursor != v.Cursor || o.commits != commits) {
		_ = f.cutPiece(v, commits)
	}
}

// closeBatch tells the stream that the open batch has been sealed as info.
func (f *File) closeBatch(after batch.Position, info batch.Info) {
	if o := f.open; o != nil && !o.broken && o.total == f.sums.Total() {
		p := tail.Record{Meta: tail.Meta{Info: info, Index: o.index, Closes: true, After: after, Hash: o.total.Hash}}
		_ = f.Tail.Append(p.Meta, p.Encode()) // followers then wait for the bucket
	}
	f.open = nil
}
