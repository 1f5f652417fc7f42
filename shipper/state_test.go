package shipper

import (
	"testing"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/test/require"
)

// emptyFile is a database with no pages, on a node that holds epoch.
type emptyFile struct {
	File
	id                    string
	epoch, gate, rejected uint64
	diskError             error
}

func (f *emptyFile) State() capture.State {
	return capture.State{ID: f.id, Tracking: capture.PositionKnown}
}

func (f *emptyFile) Bind(id string) error {
	f.id = id
	return nil
}

func (f *emptyFile) Seal() error              { return nil }
func (f *emptyFile) Confirm()                 {}
func (f *emptyFile) RecordEpoch(uint64) error { return f.diskError }
func (f *emptyFile) SetGate(epoch uint64)     { f.gate = epoch }

func (f *emptyFile) Epoch() uint64                                { return f.epoch }
func (f *emptyFile) Follows() bool                                { return f.epoch == 0 }
func (f *emptyFile) Yield(rejected uint64)                        { f.rejected = rejected }
func (f *emptyFile) Fenced(_, _ uint64)                           {}
func (f *emptyFile) Tails(uint64, func(...*tail.Log) error) error { return nil }

func TestTheGateIsOpenOnlyWhileLeading(t *testing.T) {
	file, bucket := &emptyFile{}, &memoryStore{objects: map[string][]byte{}}
	log := ltxlog.New(bucket, "db")
	replica := NewReplica(log, Config{File: file, Lease: file, NewID: func() string { return "id" }})
	step := func(event string, want State, gate uint64) {
		t.Helper()
		_, _ = replica.Step(t.Context(), false)
		require.Equal(t, event+": state", replica.State(), want)
		require.Equal(t, event+": gate", [2]uint64{file.gate, replica.LeadEpoch()}, [2]uint64{gate, gate})
	}
	step("no lease", Following, 0)
	file.epoch, file.diskError = 1, store.ErrSetup
	step("the epoch cannot be persisted", TakingOver, 0)
	file.diskError = nil
	step("the disk works again", Leading, 1)
	file.epoch = 0
	step("the lease is lost", Following, 0)
	file.epoch = 2
	step("a new epoch", Leading, 2)
	bucket.objects[log.Key(0)] = nil
	step("another node began the log", Following, 0)
	require.Equal(t, "the rejected epoch", file.rejected, 2)
}
