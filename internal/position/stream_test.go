package position

import (
	"errors"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/test/require"
)

func TestWhenABatchMayBeStreamed(t *testing.T) {
	for _, c := range []struct {
		name           string
		change         func(fixture)
		cut, needsSeal bool
	}{
		{"after a batch of the same epoch", func(fixture) {}, true, false},
		{"with streaming off", func(f fixture) { f.SetStreaming(false) }, false, false},
		{"with the gate closed", func(f fixture) { f.SetGate(0) }, false, false},
		{"after a batch of another epoch", func(f fixture) { f.SetGate(epoch + 1) }, false, true},
		{"before the log has begun", func(f fixture) { f.state.Shipped = batch.Position{} }, false, true},
		{"inside a batch that another process streamed", func(f fixture) {
			f.commit()
			_, _ = f.StreamCommits(f.cutRecord)
			f.open = nil
		}, false, true},
		{"after a record that failed", func(f fixture) {
			f.commit()
			_, _ = f.StreamCommits(func() error {
				return f.CutRecord(fileAt(f.disk.end), 2, 1, func(*tail.Record) error { return errDisk })
			})
		}, false, true},
	} {
		f := newLeader(t)
		f.SetStreaming(true)
		c.change(f)
		f.commit()
		cut := false
		needsSeal, err := f.StreamCommits(func() error {
			cut = true
			return f.cutRecord()
		})
		if cut != c.cut || needsSeal != c.needsSeal || err != nil {
			t.Errorf("%s: cut is %t and needsSeal %t: %v", c.name, cut, needsSeal, err)
		}
	}
}

var endOfEpoch = tail.Offset{Epoch: epoch, Batch: 99}

// streamBatches has a leader stream and seal batches 1 and 2, and returns a follower that
// shares its tail.
func streamBatches(t *testing.T) (follower fixture, first, second batch.Info) {
	leader, follower := newLeader(t), newFollower(t)
	leader.SetStreaming(true)
	follower.config.Tail = leader.config.Tail
	return follower, leader.commitAndSeal(), leader.commitAndSeal()
}

func (f fixture) applyRecords(limit, safe tail.Offset) (applied int) {
	for ; ; applied++ {
		record, ok, err := f.NextRecord(limit, safe)
		require.OK(f.t, err)
		if !ok {
			f.ReleaseReaders(safe)
			return applied
		}
		f.disk.sum = record.Sum()
		f.AppliedRecord(record.Meta, f.disk.end, []uint32{1}, nil)
	}
}

func TestAFollowerRunsAheadAndMeetsTheLogAgain(t *testing.T) {
	f, first, second := streamBatches(t)
	afterFirst := tail.Offset{Epoch: epoch, Batch: 2}
	if n := f.applyRecords(afterFirst, afterFirst); n != 2 || f.control.ShowsUnsafe.Load() != 0 {
		t.Fatalf("applied %d safe records, want 2, or readers are held", n)
	}
	if n := f.applyRecords(endOfEpoch, afterFirst); n != 2 || f.control.ShowsUnsafe.Load() != 1 {
		t.Fatalf("applied %d unsafe records, want 2, or readers are not held", n)
	}
	f.PassShipped(epoch+1, 3)
	f.PassShipped(epoch, 1)
	if f.State().Shipped.Next != 1 {
		t.Fatal("passed a batch that the bucket may lack")
	}
	f.PassShipped(epoch, 2)
	if s := f.State(); s.Shipped != first.Position() || s.Ahead.Epoch == 0 || len(f.DirtyPages()) != 1 {
		t.Fatalf("after the first batch the state is %+v", s)
	}
	needed, err := f.Admit(second.Header)
	if s := f.State(); needed || err != nil || s.Shipped != second.Position() || s.Ahead != (sidefile.Ahead{}) || f.control.ShowsUnsafe.Load() != 0 {
		t.Errorf("after the second batch the state is %+v, and needed is %t: %v", s, needed, err)
	}
}

func TestTheLastLeaderAppliesNoRecords(t *testing.T) {
	f, _, _ := streamBatches(t)
	require.OK(t, f.RecordEpoch(epoch))
	if n := f.applyRecords(endOfEpoch, endOfEpoch); n != 0 {
		t.Errorf("applied %d records", n)
	}
}

func TestAFollowerIsFoundAmongItsRecordsAtOpen(t *testing.T) {
	f, _, _ := streamBatches(t)
	verdict, err := f.Compare(&Facts{Sum: sumAfter(3)})
	if ahead := f.State().Ahead; verdict != Streamed || err != nil || ahead.Offset != (tail.Offset{Epoch: epoch, Batch: 2, Index: 1}) {
		t.Errorf("the verdict is %d, at %+v: %v", verdict, ahead, err)
	}
}

func TestAdmit(t *testing.T) {
	oneRecord := func(f fixture, _ *batch.Header) {
		f.applyRecords(tail.Offset{Epoch: epoch, Batch: 1, Index: 1}, endOfEpoch)
	}
	for _, c := range []struct {
		name   string
		change func(fixture, *batch.Header)
		needed bool
		err    error
	}{
		{"the next batch", func(fixture, *batch.Header) {}, true, nil},
		{"a batch that was passed meanwhile", func(_ fixture, h *batch.Header) { h.First, h.Last = 0, 0 }, false, nil},
		{"a batch of another history", func(_ fixture, h *batch.Header) { h.Pre++ }, false, batch.ErrChain},
		{"with a spooled batch", func(f fixture, _ *batch.Header) { f.commitAndSeal() }, false, ErrUnsealed},
		{"with no position", func(f fixture, _ *batch.Header) { f.Created() }, false, ErrUnsealed},
		{"over a record that it holds", oneRecord, true, nil},
		{"over a later record", func(f fixture, h *batch.Header) { oneRecord(f, h); h.Serial-- }, false, ErrAhead},
		{"over a record of another epoch", func(f fixture, h *batch.Header) { oneRecord(f, h); h.Origin++ }, false, ErrAhead},
		{"over unknown pages", func(f fixture, h *batch.Header) { oneRecord(f, h); f.streamed = streamed{} }, false, ErrAhead},
	} {
		f, next, _ := streamBatches(t)
		c.change(f, &next.Header)
		if needed, err := f.Admit(next.Header); needed != c.needed || !errors.Is(err, c.err) {
			t.Errorf("%s: needed is %t, with %v", c.name, needed, err)
		}
	}
}
