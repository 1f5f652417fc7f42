package remote

import (
	"context"
	"encoding/binary"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/store"
)

var latest config.Remote

func TestEveryStateOfARandomHistory(t *testing.T) {
	for seed := range uint64(3) {
		h := newHistory(t, seed)
		h.commit(200, 1)
		c := h.open(latest)
		for n := 1; n <= 12; n++ {
			h.commit(1+h.random.IntN(300), 1+h.random.IntN(40))
			if first := h.random.IntN(2 * n); first < n {
				h.merge(1+min(first, 1), first, n)
			}
			h.require(c, n-1)
			h.begin(c)
			h.require(c, n)
		}
		for n := range h.images {
			h.require(h.open(config.Remote{TXID: h.log.TXID(batch.Number(n)) + 5}), n)
		}
		past := h.open(config.Remote{Timestamp: "2026-01-01T00:03:59Z"})
		h.begin(past)
		h.require(past, 3)
		if n, err := past.Fill(make([]byte, 10), past.Size()-4); n != 4 || err != nil {
			t.Fatalf("a read across the end gave %d bytes and %v", n, err)
		}
	}
}

func TestConnectionsShareOneCheckAnInterval(t *testing.T) {
	h := newHistory(t, 1)
	h.commit(150, 1)
	conns := []*Conn{h.open(latest), h.open(latest), h.open(latest)}
	round := func() (requests int64) {
		var readers sync.WaitGroup
		for _, c := range conns {
			c.traffic.requests.Store(0)
			readers.Go(func() {
				if err := c.Begin(); err != nil {
					t.Error(err)
				}
			})
		}
		readers.Wait()
		for _, c := range conns {
			requests += c.traffic.requests.Load()
		}
		return requests
	}
	if n := round(); n != 0 {
		t.Errorf("%d requests inside the interval", n)
	}
	h.clock.elapsed += time.Second
	if n := round(); n != 1 {
		t.Errorf("%d requests to learn that nothing has changed", n)
	}
	h.commit(150, 50)
	h.clock.elapsed += time.Second
	if n := round(); n != 2 {
		t.Errorf("%d requests for one small batch", n)
	}
	var readers sync.WaitGroup
	for _, c := range conns {
		readers.Go(func() { h.require(c, 1) })
	}
	readers.Wait()
}

func TestAGrowingChainTakesUpCompaction(t *testing.T) {
	h := newHistory(t, 2)
	h.commit(3, 1)
	c := h.open(latest)
	for n := 1; n <= maxAppended+1; n++ {
		h.commit(3, 2)
		if n == maxAppended {
			h.merge(1, 0, n)
		}
		h.begin(c)
	}
	h.require(c, maxAppended+1)
	if files := c.status().Files; files != 2 {
		t.Fatalf("the state still has %d files", files)
	}
}

// openOnFive opens the state after batch 4, whose files are too large to be held whole.
func openOnFive(t *testing.T, seed uint64) (*history, *Conn) {
	h := newHistory(t, seed)
	for range 5 {
		h.commit(400, 2)
	}
	c := h.open(latest)
	h.dropCache()
	return h, c
}

func TestFilesVanishUnderATransaction(t *testing.T) {
	for name, compact := range map[string]func(*history){
		"into a range":         func(h *history) { h.merge(2, 1, 4); h.prune(1, 4) },
		"into a snapshot":      func(h *history) { h.merge(1, 0, 4); h.prune(0, 4) },
		"into ranges that lap": func(h *history) { h.merge(1, 0, 2); h.merge(2, 1, 4); h.prune(0, 4) },
		"leaving a marker":     func(h *history) { h.merge(2, 3, 4); h.bucket.set(h.key(0, 4, 4), nil) },
	} {
		t.Run(name, func(t *testing.T) {
			h, c := openOnFive(t, 3)
			h.commit(400, 2)
			h.merge(1, 0, 5)
			compact(h)
			h.require(c, 4)
			h.begin(c)
			h.require(c, 5)
		})
	}
}

func TestAStateThatIsGoneFailsAndTheNextTransactionMovesOn(t *testing.T) {
	h, c := openOnFive(t, 4)
	h.commit(400, 2)
	h.merge(2, 3, 5)
	h.prune(3, 4)
	requireError(t, h.compare(c, 4), "no longer holds the state at TXID 5242880", "compaction")
	if err := c.Begin(); err != nil {
		t.Fatal(err)
	}
	h.require(c, 5)
}

func TestAnotherHistoryUnderTheSameKeysIsNeverMixedIn(t *testing.T) {
	for name, sameID := range map[string]bool{"a new log": false, "a log that kept its identity": true} {
		t.Run(name, func(t *testing.T) {
			h, c := openOnFive(t, 5)
			before := firstPage(t, c)
			other, _ := openOnFive(t, 6)
			for key, data := range other.bucket.objects {
				if key != "db/meta.json" || !sameID {
					h.bucket.set(key, data)
				}
			}
			requireError(t, h.compare(c, 4), "another history")
			h.begin(c)
			other.require(c, 4)
			after := firstPage(t, c)
			for _, at := range []int{counterAt, cookieAt} {
				if binary.BigEndian.Uint32(before[at:]) == binary.BigEndian.Uint32(after[at:]) {
					t.Errorf("byte %d of the header has not changed, so SQLite keeps what it has cached", at)
				}
			}
		})
	}
}

func firstPage(t *testing.T, c *Conn) []byte {
	page := make([]byte, pageSize)
	if _, err := c.Fill(page, 0); err != nil {
		t.Fatal(err)
	}
	return page
}

func TestScansReadAheadWithinTheCache(t *testing.T) {
	const pages = 6000 // more than the cache, and than one block of the index
	h := newHistory(t, 7)
	h.commit(pages, 1)
	stored := int64(len(h.bucket.objects[h.key(0, 0, 0)]))
	for name, order := range map[string]func(int) int{
		"forward":  func(i int) int { return i },
		"backward": func(i int) int { return pages - 1 - i },
		// SQLite reads an interior page before the leaves that it was written after.
		"as a B-tree": func(i int) int { return i/300*300 + (i+299)%300 },
	} {
		h.dropCache()
		c, page := h.open(config.Remote{TXID: batch.Span}), make([]byte, pageSize)
		for i := range pages {
			if _, err := c.Fill(page, int64(order(i))*pageSize); err != nil || string(page[100:]) != string(h.images[0][order(i)][100:]) {
				t.Fatalf("%s: page %d is wrong: %v", name, order(i)+1, err)
			}
		}
		if s := c.status(); s.Requests > 50 || s.FetchedBytes > stored*11/10 || s.CachedBytes > 1<<20 || s.Files != 1 || c.state.layers[0].index.blocks() < 2 {
			t.Errorf("%s over %d bytes: %+v", name, stored, s)
		}
	}
}

func TestAStalledStoreEndsAtTheTimeout(t *testing.T) {
	h, c := openOnFive(t, 8)
	c.options.ReadTimeout = 10 * time.Millisecond
	h.bucket.tamper = func(ctx context.Context, _ string, _ *store.Object) error {
		<-ctx.Done()
		return ctx.Err()
	}
	requireError(t, h.compare(c, 4), "read_timeout=10ms")
}
