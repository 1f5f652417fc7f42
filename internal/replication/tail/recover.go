package tail

import (
	"io"
	"maps"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// Run is an unbroken series of records that continues the bucket's log from a position.
type Run struct {
	log   *Log
	start Offset
	// Last describes the run's last record.
	Last Meta
}

// Beyond returns the longest run that any of the logs holds after a position.
func Beyond(at batch.Position, logs ...*Log) (longest Run, ok bool) {
	for _, l := range logs {
		if run, found := l.beyond(at); found && (!ok || run.Last.End().Compare(longest.Last.End().Offset) > 0) {
			longest, ok = run, true
		}
	}
	return longest, ok
}

func (l *Log) beyond(at batch.Position) (run Run, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	run = Run{log: l, start: Offset{at.Origin, at.Next, 0}}
	for {
		i, found := l.find(Offset{Epoch: at.Origin, Batch: at.Next})
		if !found || len(l.segments[i].ends) == 0 || !l.segments[i].last.Follows(at) {
			return run, ok
		}
		run.Last, ok = l.segments[i].last, true
		if !run.Last.Closes {
			return run, true
		}
		at = run.Last.Position()
	}
}

// Walk visits the run's records in order, until visit returns false.
func (r Run) Walk(visit func(Record) (more bool, err error)) error {
	for at := r.start; at != r.Last.End().Offset; {
		record, ok, err := r.log.Record(at)
		if err == nil && !ok {
			err = io.ErrUnexpectedEOF // trimmed meanwhile: the bucket has its batch
		}
		if err != nil {
			return err
		}
		if more, err := visit(record); !more || err != nil {
			return err
		}
		at = record.End().Offset
	}
	return nil
}

// Send merges the run into one batch with the given header, and calls send with the encoded
// batch. The pages go through a scratch file, so only their numbers are held in memory.
func (r Run) Send(header batch.Header, send func(*io.SectionReader) error) error {
	scratch, err := r.log.disk.Scratch()
	if err != nil {
		return err
	}
	defer scratch.Close()
	offsets, end, pageCount := map[uint32]int64{}, int64(0), uint32(0)
	err = r.Walk(func(record Record) (bool, error) {
		if record.PageCount < pageCount {
			maps.DeleteFunc(offsets, func(pgno uint32, _ int64) bool { return pgno > record.PageCount })
		}
		pageCount = record.PageCount
		return true, record.Pages(func(pgno uint32, page []byte) error {
			if _, ok := offsets[pgno]; !ok {
				offsets[pgno] = end
				end += int64(len(page))
			}
			_, err := scratch.WriteAt(page, offsets[pgno])
			return err
		})
	})
	if err != nil {
		return err
	}
	out := io.NewOffsetWriter(scratch, end)
	_, err = batch.Encode(out, header, "", func(emit batch.PageFunc) (ltx.Checksum, error) {
		page := make([]byte, header.PageSize)
		for _, pgno := range slices.Sorted(maps.Keys(offsets)) {
			if _, err := scratch.ReadAt(page, offsets[pgno]); err != nil {
				return 0, err
			}
			if err := emit(pgno, page); err != nil {
				return 0, err
			}
		}
		return r.Last.Post, nil
	})
	if err != nil {
		return err
	}
	size, _ := out.Seek(0, io.SeekCurrent) // cannot fail
	return send(io.NewSectionReader(scratch, end, size))
}
