package sim

import (
	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// This file models the parts of capture.File that cut and apply pieces. As in a
// batch, a piece's checksum names its content and it has no pages.

type openBatch struct {
	broken  bool
	index   uint32
	commits uint64
	post    ltx.Checksum
}

// piece reports false if the commits must go by the bucket.
func (f *file) piece() bool {
	if f.place != capture.PositionKnown || f.pieces == nil {
		return true
	}
	at, gate, commits := f.sealed, f.n.db.Gate.Load(), f.n.db.Commits.Load()
	switch {
	case f.open != nil || !f.streaming || gate == 0:
	case f.shipped.Next == 0:
		return commits == f.commits
	case at.Origin != gate || f.pieces.Holds(tail.Offset{Epoch: gate, Batch: at.Next}):
		f.open = &openBatch{broken: true}
	case commits != f.commits:
		f.open = &openBatch{commits: f.commits, post: at.Checksum}
	}
	o := f.open
	if o != nil && !o.broken && o.commits != commits {
		v := f.current()
		p := tail.Record{Meta: tail.Meta{Index: o.index, After: at, Info: batch.Info{Post: v.content.checksum(), Header: batch.Header{
			First: at.Next, Last: at.Next, PageSize: pageSize, PageCount: pageCount, Pre: o.post,
			Epoch: at.Origin, Origin: at.Origin, Serial: commits, WALSalt: v.end.salt, WALFrame: v.end.frame}}}}
		o.broken = f.n.w.chance(f.n.w.hugeCommits) || f.pieces.Append(p.Meta, p.Encode()) != nil
		o.index, o.commits, o.post = o.index+1, commits, p.Post
	}
	return o == nil || !o.broken
}

func (f *file) closeBatch(after batch.Position, info batch.Info) {
	if o := f.open; o != nil && !o.broken {
		p := tail.Record{Meta: tail.Meta{Info: info, Index: o.index, Closes: true, After: after}}
		_ = f.pieces.Append(p.Meta, p.Encode())
	}
	f.open = nil
}

func (f *file) advance(limit tail.Offset) bool {
	if f.place != capture.PositionKnown || f.current().content == nil || f.origin() != 0 || f.unconfirmed || !f.allSealed() {
		return false
	}
	at := f.ahead.Offset
	if f.ahead.Epoch == 0 {
		at = tail.Offset{Epoch: f.shipped.Origin, Batch: f.shipped.Next}
	}
	p, ok, _ := f.pieces.Record(at)
	if !ok || at.Epoch != limit.Epoch || p.End().Compare(limit) > 0 || (f.ahead.Epoch == 0 && !p.Follows(f.shipped)) {
		return false
	}
	if p.Post != f.current().content.checksum() {
		f.replace(f.n.w.content(p.Post))
	}
	f.cursor = f.current().end
	f.took(p.Meta)
	f.n.w.note("piece applied")
	f.changed("applied a piece")
	return true
}

func (f *file) took(p tail.Meta) {
	if f.ahead.Epoch == 0 {
		f.closed, f.blind = nil, false
	}
	if f.ahead, f.aheadSum = (capture.Ahead{Progress: p.End()}), p.Post; p.Closes {
		f.closed = append(f.closed, p.Info)
	}
}

func (f *file) landed(epoch uint64, next batch.Number) {
	for len(f.closed) > 0 && len(f.tail) == 0 && f.closed[0].Epoch == epoch && f.closed[0].First < next && f.shipped.Accepts(f.closed[0].Header) == nil {
		f.pass(f.closed[0])
	}
}

func (f *file) pass(info batch.Info) {
	f.shipped, f.sealed, f.closed = info.Position(), info.Position(), f.closed[1:]
	if f.ahead.Index == 0 && f.ahead.Batch == info.Last+1 {
		f.level()
	}
	f.changed("passed a batch")
}

func (f *file) level() { f.ahead, f.closed, f.blind = capture.Ahead{}, nil, false }

// sum is the checksum that the saved state expects of the file.
func (f *file) sum() ltx.Checksum {
	if f.ahead.Epoch != 0 && len(f.tail) == 0 {
		return f.aheadSum
	}
	return f.sealed.Checksum
}

func (f *file) recognize() (found bool) {
	if f.pieces == nil || f.origin() != 0 || len(f.tail) > 0 {
		return false
	}
	run, ok := tail.Beyond(f.shipped, f.pieces)
	if !ok {
		return false
	}
	before := f.saved
	f.ahead = capture.Ahead{}
	_ = run.Walk(func(p tail.Record) (bool, error) {
		f.took(p.Meta)
		found = p.Post == f.current().content.checksum()
		return !found, nil
	})
	if !found {
		f.saved, f.closed = before, nil
	} else {
		f.n.w.note("piece recognized")
	}
	return found
}

func (f *file) Recovered(fence batch.Info) (found bool, err error) {
	f.n.w.preempt()
	if f.pieces == nil || f.place != capture.PositionKnown || f.shipped.Accepts(fence.Header) != nil {
		return false, nil
	}
	if run, ok := tail.Beyond(f.shipped, f.pieces); ok {
		_ = run.Walk(func(p tail.Record) (bool, error) {
			found = p.Origin == fence.Origin && p.Serial == fence.Serial && p.Post == fence.Post && p.Post == f.sum()
			return !found, nil
		})
	}
	if found {
		f.floor, f.tail, f.open = 0, nil, nil
		f.shipped, f.sealed, f.unconfirmed = fence.Position(), fence.Position(), true
		f.changed("found its tail recovered")
	}
	return found, nil
}
