// Package storetest holds the tests that every store.Store has to pass.
package storetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

// lastPartBytes is what a large object holds beyond one part.
const lastPartBytes = 1000

var (
	always = store.Condition{}
	absent = store.Condition{Absent: true}
)

// Traits gives a store's part and page sizes, so that the tests can go past them.
type Traits struct {
	// PartBytes is the size of an upload's parts. They must be streamed one at a
	// time, since a part in flight can revive an aborted upload.
	PartBytes int
	// PageKeys is the most that one page of a listing holds.
	PageKeys int
	// HidesUploads says that the server lists no unfinished uploads, and expires
	// them by itself.
	HidesUploads bool
}

// FullSize has the limits of S3 itself.
var FullSize = Traits{PartBytes: 5 << 20, PageKeys: 1000}

// Run tests the contract. Each call of open must return an empty store.
func Run(t *testing.T, traits Traits, open func(*testing.T) store.Store) {
	large := traits.PartBytes + lastPartBytes
	for _, c := range []struct {
		name string
		test func(*testing.T, store.Store)
	}{
		{"empty", testEmpty},
		{"round trip", func(t *testing.T, s store.Store) { testRoundTrip(t, s, traits.PartBytes) }},
		{"conditions", func(t *testing.T, s store.Store) { testConditions(t, s, 10) }},
		{"conditions on large objects", func(t *testing.T, s store.Store) { testConditions(t, s, large) }},
		{"races", func(t *testing.T, s store.Store) { testRaces(t, s, 10, 8, 10) }},
		{"races of large objects", func(t *testing.T, s store.Store) { testRaces(t, s, large, 2, 2) }},
		{"streams", func(t *testing.T, s store.Store) { testStreams(t, s, large) }},
		{"broken streams", func(t *testing.T, s store.Store) { testBrokenStreams(t, s, large) }},
		{"sweep", func(t *testing.T, s store.Store) { testSweep(t, s, large, traits.HidesUploads) }},
		{"ranges", testRanges},
		{"listing", testListing},
		{"paging", func(t *testing.T, s store.Store) { testPaging(t, s, traits.PageKeys) }},
		{"odd keys", testOddKeys},
		{"bad arguments", testBadArguments},
		{"cancelled context", testCancelled},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, open(t)) })
	}
}

func testEmpty(t *testing.T, s store.Store) {
	missing(t, s, "a/b")
	if _, err := s.GetRange(t.Context(), "a/b", 0, 1); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("range of a missing key: %v", err)
	}
	if err := s.Delete(t.Context(), "a/b"); err != nil {
		t.Errorf("delete of a missing key: %v", err)
	}
	lists(t, s, "a/", "", 0)
	hasDirs(t, s, "")
}

func testRoundTrip(t *testing.T, s store.Store, partBytes int) {
	for _, size := range []int{0, 1, 100_000, partBytes * 3 / 5} {
		content := Noise(1, size)
		body := store.Bytes([]byte(content))
		// The position of the body is the caller's, and no concern of Put.
		_, _ = body.Seek(0, io.SeekEnd)
		etag, err := s.Put(t.Context(), "a/b", body, always)
		if err != nil {
			t.Fatal(err)
		}
		if got := Holds(t, s, "a/b", content); got != etag || etag == "" {
			t.Errorf("%d bytes: Put gave the ETag %q and Get %q", size, etag, got)
		}
	}
	missing(t, s, "a")
	missing(t, s, "a/b/c")
	if err := s.Delete(t.Context(), "a/b"); err != nil {
		t.Fatal(err)
	}
	missing(t, s, "a/b")
	hasDirs(t, s, "")
}

func testConditions(t *testing.T, s store.Store, size int) {
	one, two := Noise(1, size), Noise(2, size)
	loses := func(why, key string, cond store.Condition) {
		t.Helper()
		if err := tryPut(t, s, key, one, cond); !errors.Is(err, store.ErrCondition) {
			t.Fatalf("%s: %v, want ErrCondition", why, err)
		}
	}
	first := Put(t, s, "k", one, absent)
	second := Put(t, s, "k", two, store.Condition{ETag: first})
	loses("key taken", "k", absent)
	loses("stale ETag", "k", store.Condition{ETag: first})
	if got := Holds(t, s, "k", two); got != second || second == first {
		t.Errorf("ETags: first %s, second %s, now %s", first, second, got)
	}
	if err := s.Delete(t.Context(), "k"); err != nil {
		t.Fatal(err)
	}
	loses("deleted key", "k", store.Condition{ETag: second})
	missing(t, s, "k")
}

func testRaces(t *testing.T, s store.Store, size, writers, rounds int) {
	filler, cond := Noise(1, size), absent
	for round := range rounds {
		content := func(writer int) string { return fmt.Sprint(round, writer, filler) }
		errs := make([]error, writers)
		together(writers, func(i int) { errs[i] = tryPut(t, s, "k", content(i), cond) })
		winner := slices.Index(errs, nil)
		for i, err := range errs {
			if winner < 0 || (i != winner && !errors.Is(err, store.ErrCondition)) {
				t.Fatalf("round %d: want one winner and ErrCondition for the rest, got %v", round, errs)
			}
		}
		cond = store.Condition{ETag: Holds(t, s, "k", content(winner))}
	}
}

func testRanges(t *testing.T, s store.Store) {
	etag := Put(t, s, "k", "0123456789", always)
	for _, c := range []struct {
		offset, n int64
		want      string
	}{{0, 1, "0"}, {0, 10, "0123456789"}, {3, 4, "3456"}, {9, 1, "9"}, {7, 100, "789"}, {8, math.MaxInt64, "89"}, {2, 0, ""}} {
		obj, err := s.GetRange(t.Context(), "k", c.offset, c.n)
		if err != nil {
			t.Fatalf("%+v: %v", c, err)
		}
		got, err := io.ReadAll(obj)
		_ = obj.Close()
		if err != nil || string(got) != c.want || obj.Size != 10 || obj.ETag != etag {
			t.Errorf("%+v: got %q, size %d, ETag %s, %v", c, got, obj.Size, obj.ETag, err)
		}
	}
	for _, c := range [][2]int64{{10, 1}, {11, 1}, {-1, 1}, {0, -1}} {
		if _, err := s.GetRange(t.Context(), "k", c[0], c[1]); err == nil || errors.Is(err, store.ErrNotFound) {
			t.Errorf("offset %d, %d bytes: %v, want a plain error", c[0], c[1], err)
		}
	}
}

func testListing(t *testing.T, s store.Store) {
	for _, key := range []string{"top", "d/c", "d/a", "d/e", "d/0/x", "d/b/x", "d/b/y/z", "d.db/x", "dd/x"} {
		Put(t, s, key, key, always)
	}
	lists(t, s, "d/", "", 0, "d/a", "d/c", "d/e")
	lists(t, s, "d/", "", 2, "d/a", "d/c")
	lists(t, s, "d/", "", 1, "d/a")
	lists(t, s, "d/", "d/a", 0, "d/c", "d/e")
	lists(t, s, "d/", "d/a", 1, "d/c")
	lists(t, s, "d/", "d/bb", 0, "d/c", "d/e")
	lists(t, s, "d/", "d/e", 0)
	lists(t, s, "d/", "a", 0, "d/a", "d/c", "d/e")
	lists(t, s, "d/", "z", 0)
	lists(t, s, "", "", 0, "top")
	lists(t, s, "top/", "", 0)
	hasDirs(t, s, "", "d", "d.db", "dd")
	hasDirs(t, s, "d/", "0", "b")
	hasDirs(t, s, "dd/")

	entries, err := s.List(t.Context(), "dd/", "", 0)
	if err != nil || len(entries) != 1 || entries[0].Size != 4 || time.Since(entries[0].Modified).Abs() > time.Minute {
		t.Errorf("entries %+v, %v", entries, err)
	}
}

func testPaging(t *testing.T, s store.Store, pageKeys int) {
	const writers = 10
	keys := make([]string, pageKeys+30)
	for i := range keys {
		keys[i] = fmt.Sprintf("d/%04d", i)
	}
	together(writers, func(writer int) {
		for i := writer; i < len(keys); i += writers {
			if err := tryPut(t, s, keys[i], "", always); err != nil {
				t.Error(err)
				return
			}
		}
	})
	Put(t, s, "d/last/x", "", always)
	lists(t, s, "d/", "", 0, keys...)
	lists(t, s, "d/", keys[4], 0, keys[5:]...)
	lists(t, s, "d/", keys[4], pageKeys+10, keys[5:pageKeys+15]...)
	hasDirs(t, s, "d/", "last")
}

func testOddKeys(t *testing.T, s store.Store) {
	for _, name := range []string{"a b", "100%", "a%20b", "a%2Fb", "what?", "a+b", "a#b", "a&b=c", "<'\">", "żółć-数据", ".hidden", "a:b;c,d@e"} {
		key := "odd/" + name + "/" + name
		Put(t, s, key, name, absent)
		Holds(t, s, key, name)
		hasDirs(t, s, "odd/", name)
		lists(t, s, "odd/"+name+"/", "", 0, key)
		lists(t, s, "odd/"+name+"/", key, 0)
		if err := s.Delete(t.Context(), key); err != nil {
			t.Fatal(err)
		}
		missing(t, s, key)
	}
}

func testBadArguments(t *testing.T, s store.Store) {
	ctx := t.Context()
	for _, key := range []string{"", ".", "..", "../x", "a/../../x", "/x", "a//b", "a/", "a\x00b"} {
		_, getErr := s.Get(ctx, key)
		_, rangeErr := s.GetRange(ctx, key, 0, 1)
		_, listErr := s.List(ctx, key+"/", "", 0)
		_, dirsErr := s.Dirs(ctx, key+"/")
		for i, err := range []error{getErr, rangeErr, listErr, dirsErr, tryPut(t, s, key, "x", always), s.Delete(ctx, key)} {
			if err == nil || errors.Is(err, store.ErrNotFound) {
				t.Errorf("key %q, call %d: %v, want a refusal", key, i, err)
			}
		}
	}
	if _, err := s.List(ctx, "no-slash", "", 0); err == nil {
		t.Error("listed a directory with no slash")
	}
	if err := tryPut(t, s, "k", "x", store.Condition{Absent: true, ETag: `"x"`}); err == nil {
		t.Error("accepted a condition that cannot hold")
	}
	if _, err := s.Put(ctx, "k", io.NewSectionReader(strings.NewReader("short"), 0, 100), always); err == nil {
		t.Error("accepted a body that is shorter than its size")
	}
	missing(t, s, "k")
}

func testCancelled(t *testing.T, s store.Store) {
	Put(t, s, "k", "old", always)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, putErr := s.Put(ctx, "k", store.Bytes([]byte("new")), always)
	_, getErr := s.Get(ctx, "k")
	_, listErr := s.List(ctx, "", "", 0)
	for i, err := range []error{putErr, getErr, listErr, s.Delete(ctx, "k")} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("call %d: %v, want context.Canceled", i, err)
		}
	}
	Holds(t, s, "k", "old")
}

func missing(t *testing.T, s store.Store, key string) {
	t.Helper()
	if _, err := s.Get(t.Context(), key); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("get %s: %v, want ErrNotFound", key, err)
	}
}

func lists(t *testing.T, s store.Store, dir, startAfter string, limit int, want ...string) {
	t.Helper()
	entries, err := s.List(t.Context(), dir, startAfter, limit)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Key)
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("list %q after %q, limit %d: %d keys %.200s, %v; want %d keys %.200s",
			dir, startAfter, limit, len(got), fmt.Sprint(got), err, len(want), fmt.Sprint(want))
	}
}

func hasDirs(t *testing.T, s store.Store, dir string, want ...string) {
	t.Helper()
	if got, err := s.Dirs(t.Context(), dir); err != nil || !slices.Equal(got, want) {
		t.Errorf("directories in %q: %q, %v; want %q", dir, got, err, want)
	}
}
