package shipper

import (
	"bytes"
	"context"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/restore"
)

// memoryStore is a store that can hold a week of files without the cost of a disk.
type memoryStore struct {
	mu       sync.Mutex
	objects  map[string][]byte
	requests int
	uploaded int64
	denied   error // the answer to a delete
	allowed  int   // deletes that succeed before that
}

func (m *memoryStore) enter() func() {
	m.mu.Lock()
	m.requests++
	return m.mu.Unlock
}

func (m *memoryStore) Get(ctx context.Context, key string) (*store.Object, error) {
	return m.GetRange(ctx, key, 0, 1<<40)
}

func (m *memoryStore) GetRange(_ context.Context, key string, offset, n int64) (*store.Object, error) {
	defer m.enter()()
	data, ok := m.objects[key]
	if !ok {
		return nil, store.ErrNotFound
	}
	return &store.Object{ReadCloser: io.NopCloser(io.NewSectionReader(bytes.NewReader(data), offset, n)), Size: int64(len(data))}, nil
}

func (m *memoryStore) Put(_ context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	defer m.enter()()
	if _, ok := m.objects[key]; ok && cond.Absent {
		return "", store.ErrCondition
	}
	data, err := io.ReadAll(body)
	m.objects[key], m.uploaded = data, m.uploaded+int64(len(data))
	return "", err
}

func (m *memoryStore) PutStream(ctx context.Context, key string, body io.Reader, _ int64, _ string) error {
	data, err := io.ReadAll(body)
	if err == nil {
		_, err = m.Put(ctx, key, store.Bytes(data), store.Condition{Absent: true})
	}
	return err
}

func (m *memoryStore) Sweep(context.Context, string, time.Time, func(string) bool) (int, error) {
	return 0, nil
}

func (m *memoryStore) List(_ context.Context, dir, after string, limit int) (entries []store.Entry, err error) {
	defer m.enter()()
	for key, data := range m.objects {
		if key > after && strings.HasPrefix(key, dir) {
			entries = append(entries, store.Entry{Key: key, Size: int64(len(data))})
		}
	}
	slices.SortFunc(entries, func(a, b store.Entry) int { return strings.Compare(a.Key, b.Key) })
	if limit > 0 {
		entries = entries[:min(limit, len(entries))]
	}
	return entries, nil
}

func (m *memoryStore) Dirs(context.Context, string) ([]string, error) {
	defer m.enter()()
	dirs := map[string]bool{}
	for key := range m.objects {
		dirs[path.Base(path.Dir(key))] = true
	}
	return slices.Sorted(maps.Keys(dirs)), nil
}

func (m *memoryStore) Delete(_ context.Context, key string) error {
	defer m.enter()()
	m.allowed--
	if m.denied != nil && m.allowed < 0 {
		return m.denied
	}
	delete(m.objects, key)
	return nil
}

func (m *memoryStore) storedBytes() (total int64) {
	for _, data := range m.objects {
		total += int64(len(data))
	}
	return total
}

const pageSize = 512

// fixture is a database that writes its log, on a clock that only the test moves.
type fixture struct {
	clock.System
	*testing.T
	random    *rand.Rand
	now       time.Time
	bucket    *memoryStore
	log       *ltxlog.Log
	compactor *Compactor

	sums    batch.Sums
	epoch   uint64
	written []batch.Info
	sizes   []int64
}

var defaults = Policy{SnapshotInterval: 24 * time.Hour, Retention: 168 * time.Hour, BatchRetention: time.Hour}

func newFixture(t *testing.T, policy Policy, pageCount uint32) *fixture {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	f := &fixture{T: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC),
		bucket: &memoryStore{objects: map[string][]byte{}}, epoch: 1}
	f.log = &ltxlog.Log{Store: f.bucket, Name: "db", Clock: f}
	f.restart(policy)
	f.commit(pageCount, 0)
	return f
}

func (f *fixture) Now() time.Time { return f.now }

func (f *fixture) restart(policy Policy) {
	f.compactor = NewCompactor(f.log, CompactorConfig{Policy: policy, Check: f.log.Check, Merge: merge.Streaming(f.log, os.TempDir, nil)})
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// commit ships a batch that resizes the database and changes so many other pages.
func (f *fixture) commit(pageCount uint32, changes int) {
	var at batch.Position
	if len(f.written) > 0 {
		at = f.written[len(f.written)-1].Position()
	}
	var pgnos []uint32
	for range changes {
		pgnos = append(pgnos, 1+f.random.Uint32N(pageCount))
	}
	for pgno := at.PageCount + 1; pgno <= pageCount; pgno++ {
		pgnos = append(pgnos, pgno)
	}
	slices.Sort(pgnos)
	change := f.sums.Begin(pageCount)
	var body bytes.Buffer
	info, err := batch.Encode(&body, batch.Header{First: at.Next, Last: at.Next, PageSize: pageSize, PageCount: pageCount,
		UnixMilli: f.now.UnixMilli(), Pre: at.Checksum, Epoch: f.epoch, Origin: f.epoch, Fence: at.Next > 0 && at.Epoch != f.epoch}, "",
		func(emit batch.PageFunc) (ltx.Checksum, error) {
			page := make([]byte, pageSize)
			for _, pgno := range slices.Compact(pgnos) {
				_, _ = rand.NewChaCha8([32]byte{byte(f.random.Uint32()), byte(f.random.Uint32()), byte(f.random.Uint32())}).Read(page)
				change.Put(pgno, page)
				f.must(emit(pgno, page))
			}
			return change.Checksum(), nil
		})
	f.must(err)
	change.Commit()
	f.must(f.log.Put(f.Context(), at.Next, store.Bytes(body.Bytes())))
	f.written, f.sizes = append(f.written, info), append(f.sizes, int64(body.Len()))
}

// pass moves the clock, and runs the compactor as a leader would.
func (f *fixture) pass(d time.Duration) {
	f.Helper()
	f.now = f.now.Add(d)
	if f.compactor.Due(batch.Number(len(f.written))) {
		f.must(f.compactor.Pass(f.Context()))
	}
}

// restore returns the batch that a restore to goal reaches, having checked its content.
func (f *fixture) restore(goal restore.Goal) batch.Info {
	f.Helper()
	var image restore.Image
	f.must(restore.ReplayTo(f.Context(), f.log, goal, &image, nil))
	if want := f.written[image.Head.Last]; image.Head.Post != want.Post || image.Head.PageCount != want.PageCount {
		f.Fatalf("restored %+v, want %+v", image.Head, want)
	}
	return image.Head
}

func (f *fixture) requireWhole() {
	f.Helper()
	var image restore.Image
	f.must(restore.Replay(f.Context(), f.log, &image, nil))
	if image.Sums.Total() != f.sums.Total() || int(image.Head.Last) != len(f.written)-1 {
		f.Fatalf("a restore ends at batch %d of %d, with other content", image.Head.Last, len(f.written)-1)
	}
}

func (f *fixture) damage(key string) { f.bucket.objects[key][len(f.bucket.objects[key])/2] ^= 1 }

func (f *fixture) newestSnapshot() ltxlog.File {
	snapshots := f.compactor.files.snapshots()
	return snapshots[len(snapshots)-1]
}
