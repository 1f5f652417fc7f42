package position

import (
	"errors"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/test/require"
)

func TestLineageOf(t *testing.T) {
	for _, c := range []struct {
		name   string
		change func(fixture, *batch.Header) // from a head that was cut where the file's WAL ends
		want   Lineage
	}{
		{"at the head", func(fixture, *batch.Header) {}, Holding},
		{"past a restart", func(_ fixture, h *batch.Header) { h.WALSalt, h.WALFrame = salt-1, 9 }, Holding},
		{"behind the head", func(_ fixture, h *batch.Header) { h.WALFrame++ }, Related},
		{"another node's head", func(_ fixture, h *batch.Header) { h.Epoch++ }, Related},
		{"damaged", func(f fixture, _ *batch.Header) { f.disk.damaged = true }, Related},
		{"in an unrelated WAL", func(_ fixture, h *batch.Header) { h.WALSalt = 1 << 30 }, LineageUnknown},
		{"proved by the floor", func(f fixture, h *batch.Header) { h.WALSalt, f.disk.floor = 1<<30, 4 }, Holding},
		{"above the floor", func(f fixture, h *batch.Header) { h.WALSalt, f.disk.floor = 1<<30, 3 }, LineageUnknown},
		{"verified when the spool was lost", func(f fixture, h *batch.Header) { h.WALSalt = 1 << 30; _ = f.LoseSpool() }, Holding},
		{"a head recovered from members", func(f fixture, h *batch.Header) { h.WALSalt, h.WALFrame = batch.NoWAL(); _ = f.LoseSpool() }, LineageUnknown},
		{"a late batch 0, under the floor of the next epoch's", func(f fixture, h *batch.Header) {
			h.First, h.Last, h.WALSalt, f.disk.floor, f.state.Shipped = 0, 0, 1<<30, 2, batch.Position{}
			require.OK(t, f.RecordEpoch(epoch+1))
		}, LineageUnknown},
		{"a later batch under the floor, with the saved state lost", func(f fixture, h *batch.Header) {
			h.WALSalt, f.disk.floor, f.state.Shipped = 1<<30, 4, batch.Position{}
			require.OK(t, f.RecordEpoch(epoch+1))
		}, Holding},
		{"confirmed since the open", func(f fixture, _ *batch.Header) { f.Confirm() }, LineageUnknown},
	} {
		f := newLeader(t)
		require.OK(t, f.takeEvidence())
		head := batch.Header{First: 3, Last: 3, Epoch: epoch, WALSalt: salt, WALFrame: 1}
		c.change(f, &head)
		if got := f.LineageOf(batch.Info{Header: head}); got != c.want {
			t.Errorf("%s: the lineage is %d, want %d", c.name, got, c.want)
		}
	}
}

func TestAFileHoldsAHeadThatItOnceEqualled(t *testing.T) {
	const checksum = 77
	for _, c := range []struct {
		name   string
		change func(fixture, *batch.Info) // from the node's own empty fence, right after the file's position
		want   bool
	}{
		{"its own empty fence", func(fixture, *batch.Info) {}, true},
		{"a fence with commits", func(_ fixture, h *batch.Info) { h.Post++ }, false},
		{"another node's fence", func(_ fixture, h *batch.Info) { h.Epoch, h.Origin = epoch+1, epoch+1 }, false},
		{"a later fence", func(_ fixture, h *batch.Info) { h.First++ }, false},
		{"perhaps an old copy", func(f fixture, _ *batch.Info) { f.state.OutsideWrite = true }, false},
		{"restored", func(f fixture, _ *batch.Info) { f.tracking, f.restored = Foreign, checksum }, true},
		{"restored from before the head", func(f fixture, _ *batch.Info) { f.tracking, f.restored = Foreign, checksum-1 }, false},
		{"restored and damaged", func(f fixture, _ *batch.Info) { f.tracking, f.restored, f.disk.damaged = Foreign, checksum, true }, false},
		{"restored, and deposed since", func(f fixture, h *batch.Info) {
			f.restored, h.Epoch, h.Origin = checksum, epoch+1, epoch+1
			f.BeginLeading(epoch)
		}, false},
	} {
		f := newLeader(t)
		f.state.Shipped.Checksum = checksum
		head := batch.Info{Header: batch.Header{First: f.state.Shipped.Next, Epoch: epoch, Origin: epoch, Fence: true}, Post: checksum}
		c.change(f, &head)
		require.Equal(t, c.name, f.wasEqualTo(head), c.want)
	}
}

func TestMustRescue(t *testing.T) {
	ahead := func(serial uint64) func(fixture) {
		return func(f fixture) {
			f.state.Ahead = sidefile.Ahead{Progress: tail.Progress{Offset: tail.Offset{Epoch: epoch}, Serial: serial}}
		}
	}
	for _, c := range []struct {
		name   string
		remedy Remedy
		change func(fixture)
		want   bool
	}{
		{"only behind", Overwrite, func(fixture) {}, false},
		{"asked to", Rescue, func(fixture) {}, true},
		{"a rebase that fell through", Rebase, func(fixture) {}, true},
		{"no position", Overwrite, func(f fixture) { f.Created() }, true},
		{"a spooled batch", Overwrite, func(f fixture) { f.commitAndSeal() }, true},
		{"a write without the shim", Overwrite, func(f fixture) { f.disk.end.Frame++ }, true},
		{"a commit that is not sealed", Overwrite, func(f fixture) { f.control.Commits.Add(1) }, true},
		{"records that the log holds", Overwrite, ahead(9), false},
		{"records that the log lacks", Overwrite, ahead(10), true},
	} {
		f := newLeader(t)
		c.change(f)
		file, head := fileAt(f.disk.end), batch.Header{Origin: epoch, Serial: 9}
		if got := f.MustRescue(c.remedy, file, head); got != c.want {
			t.Errorf("%s: got %t", c.name, got)
		}
		file.PageCount = 1
		if f.MustRescue(c.remedy, file, head) {
			t.Errorf("%s: a database with no tables is rescued", c.name)
		}
	}
}

func TestRepositionDropsTheFloorFirstAndFailsWaitingCommits(t *testing.T) {
	f := newLeader(t)
	target := f.commitAndSeal().Position()
	f.disk.writes, f.disk.failing = nil, "drop floor"
	if moved, err := f.Reposition("log", target, 0); moved || !errors.Is(err, errDisk) || f.control.Rewinds.Load() != 0 {
		t.Errorf("moved is %t, with %v", moved, err)
	}
	f.wantWrites("drop floor")

	f.disk.failing = ""
	moved, err := f.Reposition("log", target, 0)
	if s := f.State(); !moved || err != nil || s.Shipped != target || s.Spooled != 0 {
		t.Errorf("the state is %+v: %v", s, err)
	}
	f.wantWrites("drop floor", "clear spool", "state")
	if rewinds, durable := f.control.Rewinds.Load(), f.control.DurableAtRewind.Load(); rewinds != 1 || durable != 1 {
		t.Errorf("%d rewinds, the last with %d durable commits", rewinds, durable)
	}
}

func TestRecoveredNeedsARecordWithTheFilesHash(t *testing.T) {
	for _, sameHash := range []bool{true, false} {
		f := newLeader(t)
		f.SetStreaming(true)
		fence := f.commitAndSeal()
		fence.Epoch, fence.Fence = epoch+1, true
		if !sameHash {
			f.disk.sum.Hash++
		}
		found, err := f.Recovered(fence)
		if s := f.State(); found != sameHash || err != nil || (s.Spooled == 0) != found || s.Unconfirmed != found {
			t.Errorf("with the same hash %t, found is %t and the state %+v: %v", sameHash, found, s, err)
		}
	}
}
