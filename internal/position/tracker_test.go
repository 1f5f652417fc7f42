package position

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/test/require"
)

// fakeDisk is a Storage and a Database. It lists the writes that it is asked for.
type fakeDisk struct {
	writes  []string
	failing string // the write that fails
	sum     batch.Sum
	floor   sidefile.Floor
	end     wal.Cursor
	damaged bool
}

var errDisk = errors.New("disk failure")

func (d *fakeDisk) write(name string) error {
	d.writes = append(d.writes, name)
	if name == d.failing {
		return errDisk
	}
	return nil
}

func (d *fakeDisk) SaveIdentity(sidefile.Identity) error { return d.write("identity") }
func (d *fakeDisk) SaveState(sidefile.State, []uint32)   { _ = d.write("state") }
func (d *fakeDisk) DropState() error                     { return d.write("drop state") }
func (d *fakeDisk) RemoveSpooled(batch.Number)           { _ = d.write("remove batch") }
func (d *fakeDisk) ClearSpool() error                    { return d.write("clear spool") }
func (d *fakeDisk) RescueSpool() error                   { return d.write("rescue spool") }
func (d *fakeDisk) SetFloor(sidefile.Floor) error        { return d.write("floor") }
func (d *fakeDisk) DropFloor() error                     { return d.write("drop floor") }

func (d *fakeDisk) LastRun(string) sidefile.LastRun                      { return sidefile.LastRun{} }
func (d *fakeDisk) LoadSealed(sidefile.State) ([]sidefile.Spooled, bool) { return nil, true }
func (d *fakeDisk) Sum() batch.Sum                                       { return d.sum }
func (d *fakeDisk) PageCount() uint32                                    { return pageCount }
func (d *fakeDisk) Floor() sidefile.Floor                                { return d.floor }
func (d *fakeDisk) HasWAL() bool                                         { return true }
func (d *fakeDisk) WALEnd() (wal.Cursor, error)                          { return d.end, nil }
func (d *fakeDisk) Intact() bool                                         { return !d.damaged }
func (d *fakeDisk) Baseline() sidefile.Baseline                          { return sidefile.Baseline{} }
func (d *fakeDisk) Inode() uint64                                        { return 1 }

const (
	pageSize  = 512
	pageCount = 2
	epoch     = 5
	salt      = 100
)

// at returns a cursor in the WAL whose salt has counted up to salt1.
func at(salt1, frame uint32) wal.Cursor { return wal.Cursor{Salt: uint64(salt1) << 32, Frame: frame} }

func fileAt(end wal.Cursor) wal.Header {
	return wal.Header{Cursor: end, PageSize: pageSize, PageCount: pageCount}
}

// sumAfter stands for the content of the database after so many commits.
func sumAfter(commits uint64) batch.Sum {
	return batch.Sum{CRC: ltx.ChecksumFlag | ltx.Checksum(commits), Hash: commits}
}

// fixture is a tracker with what surrounds it. Each commit is one frame of its WAL.
type fixture struct {
	*Tracker
	t    *testing.T
	disk *fakeDisk
}

// newFollower returns a file that has batch 0 of epoch, which holds one commit.
func newFollower(t *testing.T) fixture {
	log, err := tail.Open(tail.Dir(filepath.Join(t.TempDir(), "tail")), tail.Bound{Bytes: 1 << 20, Batches: 10})
	require.OK(t, err)
	t.Cleanup(log.Close)
	disk := &fakeDisk{sum: sumAfter(1), end: at(salt, 1)}
	config := Config{MaxUnshipped: 1000, Tail: log, Changed: func(State) {}}
	f := fixture{NewTracker(new(shm.Database), config, sidefile.Identity{ID: "log"}, disk, disk), t, disk}
	require.OK(t, f.Restart(batch.Position{Next: 1, Checksum: disk.sum.CRC, PageSize: pageSize, PageCount: pageCount,
		Epoch: epoch, Origin: epoch, Serial: 1}, disk.end, 0))
	disk.writes = nil
	return f
}

// newLeader is newFollower for the node that made that commit, with its gate open.
func newLeader(t *testing.T) fixture {
	f := newFollower(t)
	require.OK(t, f.RecordEpoch(epoch))
	f.BeginLeading(epoch)
	f.SetGate(epoch)
	f.Confirm()
	f.disk.writes = nil
	return f
}

func (f fixture) commit() {
	f.control.Commits.Add(1)
	f.disk.end.Frame++
}

func (f fixture) cutRecord() error {
	commits := f.control.Commits.Load()
	return f.CutRecord(fileAt(f.disk.end), commits, 1, func(r *tail.Record) error {
		r.Post, r.Hash = sumAfter(commits).CRC, sumAfter(commits).Hash
		return nil
	})
}

func (f fixture) commitAndSeal() batch.Info {
	f.commit()
	commits := f.control.Commits.Load()
	f.StreamBeforeSeal(f.disk.end, commits, f.cutRecord)
	f.disk.sum = sumAfter(commits)
	info := batch.Info{Header: f.NextHeader(fileAt(f.disk.end), commits, 1), Post: f.disk.sum.CRC}
	f.Sealed(Cut{Batch: sidefile.Spooled{Info: info, Bytes: 100}, End: f.disk.end, Commits: commits})
	return info
}

// wantWrites checks the writes since the last check, and their order.
func (f fixture) wantWrites(want ...string) {
	f.t.Helper()
	if !slices.Equal(f.disk.writes, want) {
		f.t.Errorf("the writes are %q, want %q", f.disk.writes, want)
	}
	f.disk.writes = nil
}

func TestConfirmAcknowledgesOnlyWhatIsShipped(t *testing.T) {
	for _, c := range []struct {
		name          string
		shipped       int // of two batches, which hold commits 2 and 3. Commit 4 is not sealed.
		gate, durable uint64
	}{
		{"none shipped", 0, epoch, 1},
		{"one shipped", 1, epoch, 2},
		{"both shipped", 2, epoch, 3},
		{"both shipped, with the gate closed", 2, 0, 3},
		{"one shipped, with the gate closed", 1, 0, 1},
		{"one shipped, whose serial is of an earlier epoch", 1, epoch + 1, 1},
	} {
		f := newLeader(t)
		batches := []batch.Info{f.commitAndSeal(), f.commitAndSeal()}
		f.commit()
		for _, info := range batches[:c.shipped] {
			require.OK(t, f.Shipped(info))
		}
		if f.control.Durable.Load() != 1 || f.State().Unconfirmed != (c.shipped > 0) {
			t.Errorf("%s: shipping alone confirms", c.name)
		}
		f.SetGate(c.gate)
		f.Confirm()
		if got := f.control.Durable.Load(); got != c.durable || f.State().Unconfirmed {
			t.Errorf("%s: %d commits are durable, want %d", c.name, got, c.durable)
		}
	}
}

func TestShippedTakesOnlyTheFirstBatchAndSavesBeforeRemovingIt(t *testing.T) {
	f := newLeader(t)
	first, second := f.commitAndSeal(), f.commitAndSeal()
	f.disk.writes = nil
	if before := f.State(); !errors.Is(f.Shipped(second), errSpoolDropped) || f.State() != before {
		t.Error("the second batch was taken")
	}
	require.OK(t, f.Shipped(first))
	f.wantWrites("state", "remove batch")
	if s := f.State(); s.Shipped != first.Position() || s.FirstSpooled != second || f.control.Pressure.Load() != 100 {
		t.Errorf("the state is %+v, and the pressure %d", s, f.control.Pressure.Load())
	}
}

func TestSerialsKeepRisingThroughAnEpoch(t *testing.T) {
	for gate, want := range map[uint64]uint64{epoch: 1, epoch + 1: 0} {
		f := newFollower(t) // with a new control block, as after a reopen
		f.BeginLeading(gate)
		if commits, durable := f.control.Commits.Load(), f.control.Durable.Load(); commits != want || durable != want || !f.AtRest(f.disk.end) {
			t.Errorf("epoch %d starts from %d commits, %d of them durable, want %d", gate, commits, durable, want)
		}
	}
}

func TestTheLastLeaderKeepsItsWALUntilItHasFenced(t *testing.T) {
	follower, leader := newFollower(t), newFollower(t)
	require.OK(t, leader.RecordEpoch(epoch))
	for _, f := range []fixture{follower, leader} {
		f.BeginOpen()
		f.Confirm()
	}
	if !follower.MayEmptyWAL() || leader.MayEmptyWAL() {
		t.Errorf("the follower may empty its WAL: %t, and the last leader: %t", follower.MayEmptyWAL(), leader.MayEmptyWAL())
	}
	leader.BeginLeading(epoch + 1)
	if !leader.MayEmptyWAL() {
		t.Error("the leader keeps its WAL after the fence")
	}
}

func TestOrigin(t *testing.T) {
	for _, c := range []struct {
		shipped batch.Position
		epochs  []uint64
		want    uint64
	}{
		{batch.Position{}, nil, 0},
		{batch.Position{}, []uint64{3, 4}, 4},
		{batch.Position{Next: 1, Epoch: 3}, []uint64{3, 4}, 3},
		{batch.Position{Next: 1, Epoch: 3}, []uint64{2, 4}, 0},
	} {
		tracker := Tracker{identity: sidefile.Identity{Epochs: c.epochs}, state: sidefile.State{Shipped: c.shipped}}
		if got := tracker.origin(); got != c.want {
			t.Errorf("at %+v after leading %v, the origin is %d, want %d", c.shipped, c.epochs, got, c.want)
		}
	}
}

func TestRecordEpochIsBoundedAndCountsOnlyOnceDurable(t *testing.T) {
	f := newLeader(t)
	for e := range uint64(2 * maxEpochs) {
		require.OK(t, f.RecordEpoch(epoch+1+e))
	}
	f.disk.failing = "identity"
	err := f.RecordEpoch(1000)
	if epochs := f.identity.Epochs; !errors.Is(err, errDisk) || len(epochs) != maxEpochs || epochs[0] != epoch || slices.Max(epochs) != epoch+2*maxEpochs {
		t.Errorf("the epochs are %v: %v", epochs, err)
	}
}
