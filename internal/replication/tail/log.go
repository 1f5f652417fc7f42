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
	// ErrDeposed says that this node knows of a later epoch than the stream's.
	ErrDeposed = errors.New("a later leader has taken over")
)

// A few batches that have reached the bucket are retired: their files are unlinked but stay
// open, for a follower that is moments behind.
const maxRetired, maxRetiredBytes = 4, 8 << 20

// Bound is the most that a Log holds. Each batch costs an open file.
type Bound struct {
	Bytes   int64
	Batches int
}

// Log is one database's tail on one node. It is safe for concurrent use. One
// process at a time writes it, and others may open it to read.
type Log struct {
	disk  Disk
	bound Bound

	mu       sync.Mutex // guards the fields below, and those of each segment
	closed   bool
	segments []*segment     // in order
	retired  []*segment     // oldest first
	bytes    int64          // the size of segments
	shipped  batch.Position // as last given to Trim
	last     Progress       // the end of the record appended last
	changed  chan struct{}  // closed at the next Append; nil if nobody waits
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
		s.file, err = disk.Open(nameOf(start), false)
		if errors.Is(err, fs.ErrNotExist) {
			continue // its batch has just reached the bucket
		}
		if err == nil {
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

// Close closes the files. The log is then empty, and refuses appends.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range slices.Concat(l.segments, l.retired) {
		_ = s.file.Close() // Sync reports what matters
	}
	l.segments, l.retired, l.closed = nil, nil, true
}

// find returns the index in segments of the offset's batch, or where that batch belongs. The
// caller holds mu.
func (l *Log) find(offset Offset) (int, bool) {
	offset.Index = 0
	return slices.BinarySearchFunc(l.segments, offset, func(s *segment, offset Offset) int { return s.start.Compare(offset) })
}

// Holds reports whether the log has a file, perhaps empty, for the offset's batch.
func (l *Log) Holds(offset Offset) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, ok := l.find(offset)
	return ok
}

// Append adds the next record of a batch, given as its Meta and its encoding. A record that is
// already here, or in the bucket, is ignored. The record is not safely on disk until Sync.
func (l *Log) Append(meta Meta, encoded []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	i, ok := l.find(meta.Offset())
	switch {
	case meta.Origin < l.shipped.Epoch:
		return ErrDeposed
	case meta.First < l.shipped.Next || (ok && int(meta.Index) < len(l.segments[i].ends)):
		return nil
	case (ok && (meta.Offset() != l.segments[i].next() || l.segments[i].last.Closes)) || (!ok && meta.Index > 0):
		return fmt.Errorf("record %d of batch %d is out of order", meta.Index, meta.First)
	case l.closed || l.bytes+int64(len(encoded)) > l.bound.Bytes || (!ok && len(l.segments) >= l.bound.Batches):
		return ErrFull
	case !ok:
		file, err := l.disk.Open(nameOf(meta.Offset()), true)
		if err != nil {
			return err
		}
		l.segments = slices.Insert(l.segments, i, &segment{start: meta.Offset(), file: file})
	}
	if err := l.segments[i].append(meta, encoded); err != nil {
		return err
	}
	l.bytes += frameHeaderBytes + int64(len(encoded))
	l.last = meta.End()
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

// Last returns the end of the record that was appended last.
func (l *Log) Last() Progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last
}

// Sync makes every record so far durable. It does not hold mu during the I/O, so appends and
// other calls of Sync go on meanwhile. A record therefore counts as synced only once a sync
// that covers it has returned.
func (l *Log) Sync() error {
	dirty, newName := l.unsynced()
	var nameErr error
	if newName {
		nameErr = l.disk.Sync()
	}
	for _, d := range dirty {
		l.finishSync(d, errors.Join(d.file.Sync(), nameErr))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return fs.ErrClosed
	}
	var err error
	for _, s := range l.segments { // a trimmed segment's failure does not matter: the bucket has its batch
		err = errors.Join(err, s.failure)
	}
	return err
}

// dirtySegment is a segment, and how many records it had before a sync began.
type dirtySegment struct {
	*segment
	records int
}

// unsynced returns the segments that a power cut could shorten, and reports whether any of
// them has a file whose name is not yet durable.
func (l *Log) unsynced() (dirty []dirtySegment, newName bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		if s.syncedRecords < len(s.ends) && s.failure == nil {
			dirty = append(dirty, dirtySegment{s, len(s.ends)})
			newName = newName || s.syncedRecords == 0
		}
	}
	return dirty, newName
}

func (l *Log) finishSync(d dirtySegment, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if failure != nil {
		d.failure = failure
	} else {
		d.syncedRecords = max(d.syncedRecords, d.records)
	}
}

// Encoded returns the encoded record at an offset, or nil if it is not here.
func (l *Log) Encoded(offset Offset) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var s *segment
	if i, ok := l.find(offset); ok {
		s = l.segments[i]
	} else if i := slices.IndexFunc(l.retired, func(s *segment) bool { return s.start == Offset{offset.Epoch, offset.Batch, 0} }); i >= 0 {
		s = l.retired[i]
	}
	if s == nil || int(offset.Index) >= len(s.ends) {
		return nil, nil
	}
	return s.readAt(s.byteOffset(int(offset.Index)))
}

// Record returns the record at an offset, if it is here.
func (l *Log) Record(offset Offset) (record Record, ok bool, err error) {
	encoded, err := l.Encoded(offset)
	if encoded == nil {
		return record, false, err
	}
	record, err = Decode(encoded)
	return record, err == nil, err
}

// Trim drops the records that the bucket's log has made needless: those of batches before
// shipped, and those of earlier epochs. shipped must be a position that the log really has.
func (l *Log) Trim(shipped batch.Position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shipped = shipped
	l.segments = slices.DeleteFunc(l.segments, func(s *segment) bool {
		if s.start.Batch >= shipped.Next && s.start.Epoch >= shipped.Origin {
			return false
		}
		_ = l.disk.Remove(nameOf(s.start)) // a file left behind is harmless: it continues no position
		l.bytes -= s.size()
		l.retired = append(l.retired, s)
		return true
	})
	l.closeOldRetired()
}

// closeOldRetired keeps the newest retired segments that fit the bounds. The caller holds mu.
func (l *Log) closeOldRetired() {
	var keptBytes int64
	for i, s := range slices.Backward(l.retired) {
		keptBytes += s.size()
		if keptBytes > maxRetiredBytes || len(l.retired)-i > maxRetired {
			for _, old := range l.retired[:i+1] {
				_ = old.file.Close()
			}
			l.retired = slices.Delete(l.retired, 0, i+1)
			break
		}
	}
}

// Oldest returns the lowest batch that has records here, or 0.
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

// Each visits every record that is not yet known to be in the bucket, in order.
func (l *Log) Each(visit func(encoded []byte) error) error {
	l.mu.Lock()
	var ends []Offset
	for _, s := range l.segments {
		ends = append(ends, s.next())
	}
	l.mu.Unlock()
	for _, end := range ends {
		for offset := (Offset{end.Epoch, end.Batch, 0}); offset != end; offset.Index++ {
			encoded, err := l.Encoded(offset)
			if encoded != nil {
				err = visit(encoded)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
