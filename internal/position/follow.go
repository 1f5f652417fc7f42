package position

import (
	"maps"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// streamed is what a file that is Ahead needs in order to meet the log again.
type streamed struct {
	// dirty has the last batch whose records wrote each page. It is nil if the pages
	// are unknown.
	dirty map[uint32]batch.Number
	// closed are the batches whose records the file holds in full.
	closed []batch.Info
}

// AtRest reports whether a file whose WAL ends at end has nothing of its own: no spooled
// batch, and no change since the state was saved.
func (t *Tracker) AtRest(end wal.Cursor) bool {
	return len(t.spooled) == 0 && end == t.state.Cursor && t.control.Commits.Load() == t.state.SealedCommits
}

// Admit reports whether the pages of the log's batch with header h are to be written. If
// records have brought them already, it moves the file's position past the batch.
func (t *Tracker) Admit(h batch.Header) (needed bool, err error) {
	if !t.Known() || !t.db.HasWAL() || len(t.spooled) > 0 {
		return false, ErrUnsealed
	}
	if h.Last < t.state.Shipped.Next && t.config.Tail != nil {
		return false, nil // PassShipped has passed the batch meanwhile
	}
	if err := t.state.Shipped.Joins(h); err != nil {
		return false, err
	}
	if closed := t.streamed.closed; len(closed) > 0 {
		if info := (batch.Info{Header: h, Post: closed[0].Post}); closed[0].SameCommits(info) {
			t.pass(info)
			return false, nil
		}
	}
	if ahead := t.state.Ahead; !ahead.Within(h) || (ahead.Epoch != 0 && t.streamed.dirty == nil) {
		return false, ErrAhead
	}
	return true, nil
}

// DirtyPages has a key for each page that records have written past State.Shipped. An
// admitted batch must overwrite them all. The caller must not change the map.
func (t *Tracker) DirtyPages() map[uint32]batch.Number { return t.streamed.dirty }

// AppliedBatch records that an admitted batch is in the WAL, which now ends at end.
// pgnos are the pages whose checksums changed.
func (t *Tracker) AppliedBatch(info batch.Info, end wal.Cursor, pgnos []uint32) {
	t.state.Shipped, t.state.Sealed, t.state.Cursor = info.Position(), info.Position(), end
	t.clearAhead()
	t.publish(pgnos)
}

// NextRecord returns the record to apply next, if the node's tail has it and it ends at
// or before limit. Records up to safe are those that no failover can lose. Before it
// returns a later one, NextRecord warns durable readers.
func (t *Tracker) NextRecord(limit, safe tail.Offset) (record tail.Record, ok bool, err error) {
	// A node that led at this position has commits of its own there, or has lost them.
	if !t.Known() || !t.db.HasWAL() || len(t.spooled) > 0 || t.LedLast() || t.state.Unconfirmed {
		return tail.Record{}, false, nil
	}
	isAhead, at := t.state.Ahead.Epoch != 0, t.state.Ahead.Offset
	if !isAhead {
		at = tail.Offset{Epoch: t.state.Shipped.Origin, Batch: t.state.Shipped.Next}
	}
	record, ok, err = t.config.Tail.Record(at)
	if !ok || at.Epoch != limit.Epoch || record.End().Compare(limit) > 0 || (!isAhead && !record.Follows(t.state.Shipped)) {
		return tail.Record{}, false, err
	}
	if record.End().Compare(safe) > 0 {
		t.control.ShowsUnsafe.Store(1)
	}
	return record, true, nil
}

// AppliedRecord records that NextRecord's record is in the WAL, which now ends at end. It
// holds the written pages, of which the changed ones have new checksums.
func (t *Tracker) AppliedRecord(record tail.Meta, end wal.Cursor, written, changed []uint32) {
	t.state.Cursor = end
	t.moveAhead(record, written)
	t.publish(changed)
}

// ReleaseReaders tells durable readers if the file shows no record past safe.
func (t *Tracker) ReleaseReaders(safe tail.Offset) {
	if ahead := t.state.Ahead; ahead.Epoch == 0 || (ahead.Epoch == safe.Epoch && ahead.Compare(safe) <= 0) {
		t.control.ShowsUnsafe.Store(0)
	}
}

func (t *Tracker) moveAhead(record tail.Meta, pgnos []uint32) {
	if t.state.Ahead.Epoch == 0 {
		t.streamed = streamed{dirty: map[uint32]batch.Number{}}
	}
	if t.streamed.dirty != nil {
		for _, pgno := range pgnos {
			t.streamed.dirty[pgno] = record.First
		}
	}
	t.state.Ahead = sidefile.Ahead{Progress: record.End(), OpenCommits: record.Serial - record.After.Serial, PageCount: record.PageCount}
	if record.Closes {
		t.streamed.closed = append(t.streamed.closed, record.Info)
		t.state.Ahead.OpenCommits = 0
	}
}

// PassShipped takes the word of the leader of epoch that the bucket has its batches before next.
func (t *Tracker) PassShipped(epoch uint64, next batch.Number) {
	for len(t.streamed.closed) > 0 && len(t.spooled) == 0 {
		info := t.streamed.closed[0]
		if info.Epoch != epoch || info.First >= next || t.state.Shipped.Accepts(info.Header) != nil {
			return
		}
		t.pass(info)
	}
}

// pass moves the file's position over the first closed batch, which the log holds as
// info. The file's content stays as it is.
func (t *Tracker) pass(info batch.Info) {
	t.state.Shipped, t.state.Sealed = info.Position(), info.Position()
	t.streamed.closed = t.streamed.closed[1:]
	maps.DeleteFunc(t.streamed.dirty, func(_ uint32, n batch.Number) bool { return n <= info.Last })
	if ahead := t.state.Ahead; ahead.Index == 0 && ahead.Batch == info.Last+1 {
		t.clearAhead()
	}
	t.publish(nil)
}

func (t *Tracker) clearAhead() {
	t.state.Ahead, t.streamed = sidefile.Ahead{}, streamed{}
	t.control.ShowsUnsafe.Store(0)
}

// reloadStreamed recovers t.streamed, which is not saved, for a file that equals its saved state.
func (t *Tracker) reloadStreamed() {
	if t.state.Ahead.Epoch != 0 {
		t.findInTail(t.storage.Sum())
	}
}

// findInTail looks for the record that leaves a follower's file with the given sum, and
// if there is one, records that the file is that far ahead.
func (t *Tracker) findInTail(sum batch.Sum) (found bool) {
	if t.LedLast() || len(t.spooled) > 0 {
		return false
	}
	run, ok := t.recordsAfter(t.state.Shipped)
	if !ok {
		return false
	}
	saved := t.state.Ahead
	t.state.Ahead = sidefile.Ahead{}
	_ = run.Walk(func(r tail.Record) (bool, error) { // a failure finds nothing
		var pgnos []uint32
		err := r.Pages(func(pgno uint32, _ []byte) error {
			pgnos = append(pgnos, pgno)
			return nil
		})
		t.moveAhead(r.Meta, pgnos)
		found = err == nil && r.Sum() == sum
		return !found, err
	})
	if !found {
		t.state.Ahead, t.streamed = saved, streamed{}
	}
	return found
}
