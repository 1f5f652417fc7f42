package capture

import (
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// This file has what package streaming calls.

// SetStreaming turns the cutting of records on or off, from the next batch at the latest.
func (f *File) SetStreaming(on bool) { f.tracker.SetStreaming(on) }

// StreamCommits adds the latest commits to the node's tail. needsSeal says that they can only go
// by the bucket. The tracker decides whether to stream, recorder.cut then finds the changed
// pages, and Tracker.CutRecord gives them a header and appends them to the tail.
func (f *File) StreamCommits() (needsSeal bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.parker.parked {
		return false, nil
	}
	return f.tracker.StreamCommits(func() error { return f.conn.wal.ReadCounted(f.control.Commits.Load, f.recorder.cut) })
}

// ApplyNextRecord applies the next record in the node's tail, if it is there and ends at or
// before limit. Records up to safe are those that no failover can lose.
func (f *File) ApplyNextRecord(limit, safe tail.Offset) (advanced bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.tracker.ReleaseReaders(safe)
	if f.parker.parked {
		return false, nil
	}
	record, ok, err := f.tracker.NextRecord(limit, safe)
	if !ok {
		return false, err
	}
	err = f.applier.applyRecord(record)
	return err == nil, err
}

// PassShipped takes the word of the leader of epoch that the bucket has its batches before next.
func (f *File) PassShipped(epoch uint64, next batch.Number) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.parker.parked {
		f.tracker.PassShipped(epoch, next)
	}
}
