package sim

import (
	"errors"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

// This file models the pages of streamed records. As in a batch, a record's checksum
// names its content and the record has no pages.

var errHugeCommit = errors.New("too large for a record")

// streamCommits reports whether the commits must go by the bucket.
func (f *file) streamCommits() (needsSeal bool) {
	needsSeal, _ = f.tracker.StreamCommits(f.cutRecord) // an error only sends the batch by the bucket
	return needsSeal
}

func (f *file) cutRecord() error {
	w, v := f.n.w, f.current()
	return f.tracker.CutRecord(v.header(), f.n.db.Commits.Load(), f.n.clock.Now().UnixMilli(), func(record *tail.Record) error {
		if w.chance(w.hugeCommits) {
			return errHugeCommit
		}
		record.Post = v.content.checksum()
		return nil
	})
}

// applyNextRecord stands for capture.File.ApplyNextRecord.
func (f *file) applyNextRecord(limit, safe tail.Offset) (advanced bool) {
	defer f.tracker.ReleaseReaders(safe)
	record, ok, _ := f.tracker.NextRecord(limit, safe)
	if !ok || !f.allSealed() {
		return false
	}
	f.apply(record.Post)
	f.tracker.AppliedRecord(record.Meta, f.current().end.wal(), nil, nil)
	f.n.w.reach("record applied")
	return true
}
