package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

// bucket is a store in memory that a test edits directly.
type bucket struct {
	store.Store            // nil: a reader must never write
	mu          sync.Mutex // guards the maps
	objects     map[string][]byte
	etags       map[string]string
	// tamper may change a reply, or refuse it.
	tamper func(ctx context.Context, key string, obj *store.Object) error
}

func (b *bucket) set(key string, data []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.objects[key], b.etags[key] = data, fmt.Sprint(crc32.ChecksumIEEE(data))
}

const wholeObject = 1 << 40

func (b *bucket) Get(ctx context.Context, key string) (*store.Object, error) {
	return b.GetRange(ctx, key, 0, wholeObject)
}

func (b *bucket) GetRange(ctx context.Context, key string, offset, n int64) (*store.Object, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	data, ok := b.objects[key]
	if !ok {
		return nil, store.ErrNotFound
	}
	if offset >= int64(len(data)) && n != wholeObject {
		return nil, errors.New("the range is outside the object")
	}
	obj := &store.Object{ReadCloser: io.NopCloser(io.NewSectionReader(bytes.NewReader(data), offset, n)), Size: int64(len(data)), ETag: b.etags[key]}
	if b.tamper != nil {
		return obj, b.tamper(ctx, key, obj)
	}
	return obj, nil
}

func (b *bucket) List(_ context.Context, dir, after string, limit int) (entries []store.Entry, _ error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(b.objects)) {
		if strings.HasPrefix(key, dir) && key > after && (limit == 0 || len(entries) < limit) {
			entries = append(entries, store.Entry{Key: key, Size: int64(len(b.objects[key]))})
		}
	}
	return entries, nil
}

func (b *bucket) Dirs(ctx context.Context, dir string) (names []string, _ error) {
	entries, _ := b.List(ctx, dir, "", 0)
	for _, e := range entries {
		if name, _, ok := strings.Cut(strings.TrimPrefix(e.Key, dir), "/"); ok {
			names = append(names, name)
		}
	}
	return slices.Compact(names), nil
}

type manualClock struct {
	clock.System
	elapsed time.Duration
}

func (c *manualClock) Elapsed() time.Duration { return c.elapsed }

const pageSize = 512

var epochStart = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// history writes a log, and keeps the database after each batch to compare with.
type history struct {
	t       testing.TB
	random  *rand.Rand
	bucket  *bucket
	log     *ltxlog.Log
	clock   *manualClock
	source  *source
	images  [][][]byte // by batch, then by page number - 1
	changed [][]uint32
	sums    batch.Sums
	posts   []ltx.Checksum
}

func newHistory(t testing.TB, seed uint64) *history {
	t.Logf("seed %d", seed)
	h := &history{t: t, random: rand.New(rand.NewPCG(seed, 0)), clock: &manualClock{},
		bucket: &bucket{objects: map[string][]byte{}, etags: map[string]string{}}}
	h.bucket.set("db/meta.json", fmt.Appendf(nil, `{"format":1,"database_id":"%d"}`, seed))
	h.log = ltxlog.New(h.bucket, "db")
	h.source = newSource(sourceKey{name: "db", cacheBytes: 1 << 20}, h.bucket)
	h.source.clock = h.clock
	return h
}

// commit adds a batch that leaves pageCount pages. It changes each old page with a
// chance of 1 in oneIn.
func (h *history) commit(pageCount, oneIn int) {
	var image [][]byte
	if n := len(h.images); n > 0 {
		image = slices.Clone(h.images[n-1][:min(pageCount, len(h.images[n-1]))])
	}
	var changed []uint32
	h.sums.Resize(uint32(len(image)))
	for i := range pageCount {
		if i == len(image) {
			image = append(image, nil)
		} else if h.random.IntN(oneIn) != 0 {
			continue
		}
		image[i] = make([]byte, pageSize)
		_, _ = rand.NewChaCha8([32]byte{byte(len(h.images)), byte(i), byte(i >> 8), byte(h.random.Uint32())}).Read(image[i][100:][:1+h.random.IntN(pageSize-100)])
		changed = append(changed, uint32(i+1))
		h.sums.Set(uint32(i+1), batch.PageSum(uint32(i+1), image[i]))
	}
	h.images, h.changed, h.posts = append(h.images, image), append(h.changed, changed), append(h.posts, h.sums.Total().CRC)
	h.merge(0, len(h.images)-1, len(h.images)-1)
}

func (h *history) key(level, first, last int) string {
	return h.log.FileOf(level, batch.Number(first), batch.Number(last)).Key
}

// merge writes the batches from first to last as one file.
func (h *history) merge(level, first, last int) {
	image := h.images[last]
	header := batch.Header{First: batch.Number(first), Last: batch.Number(last), PageSize: pageSize, PageCount: uint32(len(image)),
		UnixMilli: epochStart.Add(time.Duration(last) * time.Minute).UnixMilli(), Epoch: 1, Origin: 1}
	if first > 0 {
		header.Pre = h.posts[first-1]
	}
	pgnos := slices.Concat(h.changed[first : last+1]...)
	slices.Sort(pgnos)
	var file bytes.Buffer
	_, err := batch.Encode(&file, header, "", func(emit batch.PageFunc) (_ ltx.Checksum, err error) {
		for _, pgno := range slices.Compact(pgnos) {
			if int(pgno) <= len(image) {
				err = errors.Join(err, emit(pgno, image[pgno-1]))
			}
		}
		return h.posts[last], err
	})
	if err != nil {
		h.t.Fatal(err)
	}
	h.bucket.set(h.key(level, first, last), file.Bytes())
}

func (h *history) prune(first, last int) {
	for n := first; n <= last; n++ {
		delete(h.bucket.objects, h.key(0, n, n))
	}
}

func (h *history) tryOpen(options config.Remote) (*Conn, error) {
	options.Name, options.CacheBytes, options.PollInterval = "db", h.source.key.cacheBytes, time.Second
	if options.ReadTimeout == 0 {
		options.ReadTimeout = time.Minute
	}
	return connect(h.source, options)
}

func (h *history) open(options config.Remote) *Conn {
	h.t.Helper()
	c, err := h.tryOpen(options)
	if err != nil {
		h.t.Fatal(err)
	}
	return c
}

// begin starts a transaction once the poll interval has passed.
func (h *history) begin(c *Conn) {
	h.t.Helper()
	h.clock.elapsed += time.Second
	if err := c.Begin(); err != nil {
		h.t.Fatal(err)
	}
}

func (h *history) dropCache() {
	for element := h.source.cache.byAge.Back(); element != nil; element = h.source.cache.byAge.Back() {
		h.source.cache.remove(element)
	}
}

// compare returns the first failed read. A page that differs from batch n ends the test.
func (h *history) compare(c *Conn, n int) error {
	h.t.Helper()
	if txid := c.status().TXID; txid != h.log.TXID(batch.Number(n)) || c.Size() != int64(len(h.images[n])*pageSize) {
		h.t.Fatalf("the connection shows TXID %d with %d bytes, not batch %d", txid, c.Size(), n)
	}
	page := make([]byte, pageSize)
	for i, want := range h.images[n] {
		if _, err := c.Fill(page, int64(i)*pageSize); err != nil {
			return err
		}
		if !bytes.Equal(page[100:], want[100:]) {
			h.t.Fatalf("page %d is not that of batch %d", i+1, n)
		}
	}
	return nil
}

func (h *history) require(c *Conn, n int) {
	h.t.Helper()
	if err := h.compare(c, n); err != nil {
		h.t.Fatal(err)
	}
}

func requireError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got the error %v, want one with %q", err, part)
		}
	}
}
