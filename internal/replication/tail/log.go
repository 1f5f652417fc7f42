package tail

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

var (
	// ErrFull says that the tail is at its bound.
	ErrFull = errors.New("the commits that wait for the bucket are at their bound")
	// ErrDeposed says that a later epoch than the stream's is known here.
	ErrDeposed = errors.New("a later leader has taken over")
)

// A few batches that have reached the bucket stay readable, for a follower that is moments behind.
const mostRetired, mostRetiredBytes = 4, 8 << 20

// Bound is the most that a log takes. Each batch is an open file.
type Bound struct {
	Bytes   int64
	Batches int
}

// Log is one database's tail on one node. It is safe for concurrent use. One
// process at a time writes it, and others may open it to read.
type Log struct {
	disk  Disk
	bound Bound

	mu       sync.Mutex
	closed   bool
	segments []*segment // in order
	retired  []*segment
	bytes    int64
	shipped  batch.Position
	last     Progress // of the latest Append
	changed  chan struct{}
}

// Open reads what is on the disk.
func Open(disk Disk, bound Bound) (*Log, error) {
	starts, err := Starts(disk)
	if err != nil {
		return nil, err
	}
	l := &Log{disk: disk, bound: bound}
	for _, start := range starts {
		// Nothing counts as synced: the process that wrote it may have died before a sync.
		s := &segment{start: start}
		if s.file, err = disk.Open(nameOf(start), false); errors.Is(err, fs.ErrNotExist) {
			continue // its batch has just reached the bucket
		} else if err == nil {
			l.segments = append(l.segments, s)
			err = s.load()
		}
		if err != nil {
			l.Close()
			return nil, fmt.Errorf("read the commits that wait for the bucket: %w", err)
		}
		l.bytes += s.size()
	}
	return l, nil
}

// Close closes the files. The log then holds nothing and takes nothing.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range slices.Concat(l.segments, l.retired) {
		_ = s.file.Close() // Sync reports what matters
	}
	l.segments, l.retired, l.closed = nil, nil, true
}

func (l *Log) find(m Offset) (int, bool) {
	m.Index = 0
	return slices.BinarySearchFunc(l.segments, m, func(s *segment, m Offset) int { return s.start.Compare(m) })
}

// Holds reports whether any piece of the mark's batch may have been here.
func (l *Log) Holds(m Offset) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, ok := l.find(m)
	return ok
}

// Append adds the next piece of a batch, given also as its record. A piece that
// is here already, or in the bucket, is no error.
func (l *Log) Append(h Meta, record []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	i, ok := l.find(h.Offset())
	switch {
	case h.Origin < l.shipped.Epoch:
		return ErrDeposed
	case h.First < l.shipped.Next || (ok && int(h.Index) < len(l.segments[i].ends)):
		return nil
	case (ok && (h.Offset() != l.segments[i].next() || l.segments[i].last.Closes)) || (!ok && h.Index > 0):
		return fmt.Errorf("piece %d of batch %d is out of order", h.Index, h.First)
	case l.closed || l.bytes+int64(len(record)) > l.bound.Bytes || (!ok && len(l.segments) >= l.bound.Batches):
		return ErrFull
	case !ok:
		file, err := l.disk.Open(nameOf(h.Offset()), true)
		if err != nil {
			return err
		}
		l.segments = slices.Insert(l.segments, i, &segment{start: h.Offset(), file: file})
	}
	if err := l.segments[i].append(h, record); err != nil {
		return err
	}
	l.bytes, l.last = l.bytes+recordHeadBytes+int64(len(record)), h.End()
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
	return nil
}

// Changed returns a channel that closes at the next Append.
func (l *Log) Changed() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

// Last returns the end of the piece that was appended last.
func (l *Log) Last() Progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last
}

// Sync makes every piece so far durable. Appends and other calls of Sync go on
// meanwhile, so a piece counts as synced only once a sync of it has ended.
func (l *Log) Sync() error {
	dirty, unnamed := l.unsynced()
	var nameErr error
	if unnamed {
		nameErr = l.disk.Sync()
	}
	for _, d := range dirty {
		l.recordSync(d, errors.Join(d.file.Sync(), nameErr))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return fs.ErrClosed
	}
	var err error
	for _, s := range l.segments { // the bucket has those that are gone
		err = errors.Join(err, s.failure)
	}
	return err
}

// dirtySegment is a segment, and how many records it had before a sync began.
type dirtySegment struct {
	*segment
	records int
}

// unsynced returns the segments that a power cut could shorten, and reports
// whether it could also take the name of one.
func (l *Log) unsynced() (dirty []dirtySegment, unnamed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		if s.syncedRecords < len(s.ends) && s.failure == nil {
			dirty = append(dirty, dirtySegment{s, len(s.ends)})
			unnamed = unnamed || s.syncedRecords == 0
		}
	}
	return dirty, unnamed
}

func (l *Log) recordSync(d dirtySegment, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if failure != nil {
		d.failure = failure
	} else {
		d.syncedRecords = max(d.syncedRecords, d.records)
	}
}

// Encoded returns the encoded piece at a mark, or nil.
func (l *Log) Encoded(m Offset) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var s *segment
	if i, ok := l.find(m); ok {
		s = l.segments[i]
	} else if i := slices.IndexFunc(l.retired, func(s *segment) bool { return s.start == Offset{m.Epoch, m.Batch, 0} }); i >= 0 {
		s = l.retired[i]
	}
	if s == nil || int(m.Index) >= len(s.ends) {
		return nil, nil
	}
	return s.readAt(s.offset(int(m.Index)))
}

// Record returns the piece at a mark, if it is here.
func (l *Log) Record(m Offset) (p Record, ok bool, err error) {
	record, err := l.Encoded(m)
	if record == nil {
		return p, false, err
	}
	p, err = Decode(record)
	return p, err == nil, err
}

// Trim drops what the log has overtaken, given a position on its one history.
func (l *Log) Trim(shipped batch.Position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shipped = shipped
	l.segments = slices.DeleteFunc(l.segments, func(s *segment) bool {
		if s.start.Batch >= shipped.Next && s.start.Epoch >= shipped.Origin {
			return false
		}
		_ = l.disk.Remove(nameOf(s.start)) // one left behind chains onto nothing
		l.bytes, l.retired = l.bytes-s.size(), append(l.retired, s)
		return true
	})
	var kept int64
	for i, s := range slices.Backward(l.retired) {
		if kept += s.size(); kept > mostRetiredBytes || len(l.retired)-i > mostRetired {
			for _, old := range l.retired[:i+1] {
				_ = old.file.Close()
			}
			l.retired = slices.Delete(l.retired, 0, i+1)
			break
		}
	}
}

// Oldest returns the lowest batch that has pieces here, or 0.
func (l *Log) Oldest() (oldest batch.Number) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		if oldest == 0 || s.start.Batch < oldest {
			oldest = s.start.Batch
		}
	}
	return oldest
}

// Each visits every piece that is not yet known to be in the bucket, in order.
func (l *Log) Each(visit func(record []byte) error) error {
	l.mu.Lock()
	var ends []Offset
	for _, s := range l.segments {
		ends = append(ends, s.next())
	}
	l.mu.Unlock()
	for _, end := range ends {
		for m := (Offset{end.Epoch, end.Batch, 0}); m != end; m.Index++ {
			record, err := l.Encoded(m)
			if record != nil {
				err = visit(record)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
