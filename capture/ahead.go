package capture

import (
	"errors"
	"fmt"
	"maps"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// ErrAhead says that a batch cannot be laid over what the file has had by the link.
var ErrAhead = errors.New("the file has streamed commits that the batch does not account for")

// Ahead is how far a follower's file has gone past the log by the link. The zero
// value is not at all.
type Ahead struct {
	tail.Progress
	// Commits counts those in the batch that is still open.
	Commits   uint64
	PageCount uint32
}

// TXID is that of the last commit, or 0.
func (a Ahead) TXID() uint64 { return uint64(a.Batch)*batch.Span + min(a.Commits, batch.Span-1) }

// Within reports whether the history up to h holds all of these commits.
func (a Ahead) Within(h batch.Header) bool {
	return a.Epoch == 0 || (h.Origin == a.Epoch && h.Serial >= a.Serial)
}

// streamed is what a file that is Ahead needs in order to meet the log again.
type streamed struct {
	// dirty has the last batch whose pieces wrote each page. Nil is unknown.
	dirty map[uint32]batch.Number
	// closed are the batches that the file holds whole.
	closed []batch.Info
}

func (f *File) nextMark() tail.Offset {
	if f.state.Ahead.Epoch != 0 {
		return f.state.Ahead.Offset
	}
	return tail.Offset{Epoch: f.state.Shipped.Origin, Batch: f.state.Shipped.Next}
}

// ApplyNextRecord applies the next piece in the node's tail, if it is there and ends at or
// before limit. safe ends the pieces that no failover can lose.
func (f *File) ApplyNextRecord(limit, safe tail.Offset) (advanced bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.vouch(safe)
	// A node that led at this position has a tail of its own there, or has lost it.
	if f.parked || f.place != PositionKnown || f.db == nil || len(f.spool.entries) > 0 || f.origin() != 0 || f.state.Unconfirmed {
		return false, nil
	}
	at := f.nextMark()
	p, ok, err := f.Tail.Record(at)
	if !ok || at.Epoch != limit.Epoch || p.End().Compare(limit) > 0 || (f.state.Ahead.Epoch == 0 && !p.Follows(f.state.Shipped)) {
		return false, err
	}
	if p.End().Compare(safe) > 0 {
		f.Control.ShowsUnsafe.Store(1)
	}
	if err := f.keepWALShort(); err != nil {
		return false, err
	}
	change := f.sums.Begin(p.PageCount)
	var pgnos []uint32
	err = f.db.Write(func(tx *wal.Tx) error {
		if !f.sealedAt(tx.Before) {
			return ErrUnsealed
		}
		if err := p.Pages(func(pgno uint32, page []byte) error {
			pgnos = append(pgnos, pgno)
			return put(tx, change, pgno, page)
		}); err != nil {
			return err
		}
		if change.Total() != p.Sum() {
			return fmt.Errorf("%w: it leads to other content than the leader's", tail.ErrDamaged)
		}
		end, err := tx.Commit(p.PageCount)
		if err != nil {
			return err
		}
		change.Commit()
		f.state.Cursor = end
		f.took(p.Meta, pgnos)
		f.changed(change.Pgnos())
		return nil
	})
	return err == nil, err
}

// vouch tells durable readers whether all that the file shows is safe.
func (f *File) vouch(safe tail.Offset) {
	if a := f.state.Ahead; a.Epoch == 0 || (a.Epoch == safe.Epoch && a.Compare(safe) <= 0) {
		f.Control.ShowsUnsafe.Store(0)
	}
}

func (f *File) took(p tail.Meta, pgnos []uint32) {
	if f.state.Ahead.Epoch == 0 {
		f.streamed = streamed{dirty: map[uint32]batch.Number{}}
	}
	if f.streamed.dirty != nil {
		for _, pgno := range pgnos {
			f.streamed.dirty[pgno] = p.First
		}
	}
	f.state.Ahead = Ahead{Progress: p.End(), Commits: p.Serial - p.After.Serial, PageCount: p.PageCount}
	if p.Closes {
		f.streamed.closed, f.state.Ahead.Commits = append(f.streamed.closed, p.Info), 0
	}
}

// PassShipped takes the word of the leader of epoch that the bucket has its batches before next.
func (f *File) PassShipped(epoch uint64, next batch.Number) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for len(f.streamed.closed) > 0 && len(f.spool.entries) == 0 && !f.parked {
		info := f.streamed.closed[0]
		if info.Epoch != epoch || info.First >= next || f.state.Shipped.Accepts(info.Header) != nil {
			return
		}
		f.pass(info)
	}
}

// holdsWhole reports whether h is the header of the first batch that the file has had by the link.
func (f *File) holdsWhole(h batch.Header) bool {
	return len(f.streamed.closed) > 0 && f.streamed.closed[0].SameCommits(batch.Info{Header: h, Post: f.streamed.closed[0].Post})
}

// pass moves the file's position over that batch, and leaves its content alone.
func (f *File) pass(info batch.Info) {
	f.state.Shipped, f.state.Sealed = info.Position(), info.Position()
	f.streamed.closed = f.streamed.closed[1:]
	maps.DeleteFunc(f.streamed.dirty, func(_ uint32, n batch.Number) bool { return n <= info.Last })
	if a := f.state.Ahead; a.Index == 0 && a.Batch == info.Last+1 {
		f.level()
	}
	f.changed(nil)
}

// level records that the file is no longer ahead.
func (f *File) level() {
	f.state.Ahead, f.streamed = Ahead{}, streamed{}
	f.Control.ShowsUnsafe.Store(0)
}

// overlay checks that a batch overwrites every page that the link has written, so
// that laying it over the file gives exactly the log's state.
type overlay struct {
	dirty map[uint32]batch.Number
	left  int
}

func (f *File) beginOverlay(h batch.Header) (*overlay, error) {
	if a := f.state.Ahead; !a.Within(h) || (a.Epoch != 0 && f.streamed.dirty == nil) {
		return nil, ErrAhead
	}
	o := &overlay{dirty: f.streamed.dirty}
	for pgno := range o.dirty {
		if pgno <= h.PageCount {
			o.left++
		}
	}
	return o, nil
}

func (o *overlay) wrote(pgno uint32) {
	if _, ok := o.dirty[pgno]; ok {
		o.left--
	}
}

// recognize finds a follower's file, whose sum is total, among the pieces in the
// node's tail, and records how far ahead that is.
func (f *File) recognize(total batch.Sum) (found bool) {
	if f.Tail == nil || f.origin() != 0 || len(f.spool.entries) > 0 {
		return false
	}
	run, ok := tail.Beyond(f.state.Shipped, f.Tail)
	if !ok {
		return false
	}
	saved := f.state.Ahead
	f.state.Ahead = Ahead{}
	_ = run.Walk(func(p tail.Record) (bool, error) { // a failure finds nothing
		var pgnos []uint32
		err := p.Pages(func(pgno uint32, _ []byte) error {
			pgnos = append(pgnos, pgno)
			return nil
		})
		f.took(p.Meta, pgnos)
		found = err == nil && p.Sum() == total
		return !found, err
	})
	if !found {
		f.state.Ahead, f.streamed = saved, streamed{}
	}
	return found
}
