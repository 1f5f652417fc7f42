package sim

import (
	"io"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

// shelf is the disk under the real tail.Log, and the node's promise.
type shelf struct {
	w        *world
	files    map[string]*shelfFile
	named    map[string]*shelfFile // as of the last sync of the directory
	promised uint64
}

var (
	_ tail.Disk    = (*shelf)(nil)
	_ tail.Promise = (*shelf)(nil)
)

func (w *world) newShelf() *shelf { return &shelf{w: w, files: map[string]*shelfFile{}} }

type shelfFile struct {
	w      *world
	data   []byte
	synced int
}

func (s *shelf) List() ([]string, error) { return slices.Sorted(maps.Keys(s.files)), nil }

func (s *shelf) Open(name string, create bool) (tail.File, error) {
	if s.files[name] == nil && create {
		s.files[name] = &shelfFile{w: s.w}
	} else if s.files[name] == nil {
		return nil, fs.ErrNotExist
	}
	return s.files[name], nil
}

func (s *shelf) Remove(name string) error {
	delete(s.files, name)
	return nil
}

func (s *shelf) Sync() error {
	named := maps.Clone(s.files)
	s.w.syncDelay()
	s.named = named
	return nil
}

func (s *shelf) Scratch() (tail.File, error) { return &shelfFile{w: s.w}, nil }

func (s *shelf) Epoch() uint64 { return s.promised }

func (s *shelf) Raise(epoch uint64) error {
	if epoch <= s.promised {
		return nil
	}
	return s.w.persist(func() { s.promised = epoch })
}

// losePower may undo any write, creation or removal that was not synced.
func (s *shelf) losePower() {
	both := maps.Clone(s.files)
	maps.Copy(both, s.named)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		f := both[name]
		f.data = f.data[:f.synced+s.w.rand.IntN(len(f.data)-f.synced+1)*s.w.rand.IntN(2)]
		f.synced = len(f.data)
		if (s.files[name] == nil || s.named[name] == nil) && s.w.chance(0.5) {
			delete(both, name)
		}
	}
	s.files, s.named = both, maps.Clone(both)
}

func (w *world) syncDelay() {
	w.running.park(w.between(0, pick(&w.scheduler, time.Millisecond, w.latency)))
}

func (f *shelfFile) ReadAt(p []byte, offset int64) (int, error) {
	if n := copy(p, f.data[min(int(offset), len(f.data)):]); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

func (f *shelfFile) WriteAt(p []byte, offset int64) (int, error) {
	f.data = append(f.data[:offset], p...)
	f.synced = min(f.synced, int(offset))
	return len(p), nil
}

func (f *shelfFile) Sync() error {
	size := len(f.data)
	f.w.syncDelay()
	if f.w.chance(f.w.diskFaults / 10) {
		return errDisk
	}
	f.synced = max(f.synced, min(size, len(f.data)))
	return nil
}

func (f *shelfFile) Close() error { return nil }

func (s *shelf) open() *tail.Log {
	log, err := tail.Open(s, tail.Bound{Bytes: 1 << 20, Batches: 64})
	if err != nil {
		s.w.fail(noPanic, "open a tail: %v", err)
	}
	return log
}
