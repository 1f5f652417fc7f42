package sim

import (
	"io"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

// tailStore is the disk under the real tail.Log, and the node's promise.
type tailStore struct {
	w        *world
	files    map[string]*tailFile
	named    map[string]*tailFile // as of the last sync of the directory
	promised uint64
}

var (
	_ tail.Disk    = (*tailStore)(nil)
	_ tail.Promise = (*tailStore)(nil)
)

func (w *world) newTailStore() *tailStore { return &tailStore{w: w, files: map[string]*tailFile{}} }

type tailFile struct {
	w      *world
	data   []byte
	synced int
}

func (s *tailStore) List() ([]string, error) { return slices.Sorted(maps.Keys(s.files)), nil }

func (s *tailStore) Open(name string, create bool) (tail.File, error) {
	if s.files[name] == nil && create {
		s.files[name] = &tailFile{w: s.w}
	} else if s.files[name] == nil {
		return nil, fs.ErrNotExist
	}
	return s.files[name], nil
}

func (s *tailStore) Remove(name string) error {
	delete(s.files, name)
	return nil
}

func (s *tailStore) Sync() error {
	named := maps.Clone(s.files)
	s.w.syncDelay()
	s.named = named
	return nil
}

func (s *tailStore) Scratch() (tail.File, error) { return &tailFile{w: s.w}, nil }

func (s *tailStore) Epoch() uint64 { return s.promised }

func (s *tailStore) Raise(epoch uint64) error {
	if epoch <= s.promised {
		return nil
	}
	return s.w.persist(func() { s.promised = epoch })
}

// losePower may undo any write, creation or removal that was not synced.
func (s *tailStore) losePower() {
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
	w.running.suspend(w.between(0, pick(&w.scheduler, time.Millisecond, w.latency)))
}

func (f *tailFile) ReadAt(p []byte, offset int64) (int, error) {
	if n := copy(p, f.data[min(int(offset), len(f.data)):]); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

func (f *tailFile) WriteAt(p []byte, offset int64) (int, error) {
	f.data = append(f.data[:offset], p...)
	f.synced = min(f.synced, int(offset))
	return len(p), nil
}

func (f *tailFile) Sync() error {
	size := len(f.data)
	f.w.syncDelay()
	if f.w.chance(f.w.diskFaults / 10) {
		return errDisk
	}
	f.synced = max(f.synced, min(size, len(f.data)))
	return nil
}

func (f *tailFile) Close() error { return nil }

func (s *tailStore) open() *tail.Log {
	log, err := tail.Open(s, tail.Bound{Bytes: 1 << 20, Batches: 64})
	if err != nil {
		s.w.fail(noPanic, "open a tail: %v", err)
	}
	return log
}
