package remote

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"testing"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/store"
)

func indexLength(file []byte) []byte { return file[len(file)-ltx.TrailerSize-8:] }

func indexOf(file []byte) []byte {
	return file[len(file)-ltx.TrailerSize-8-int(binary.BigEndian.Uint64(indexLength(file))):]
}

// corruptions each edit a copy of a file.
var corruptions = map[string]func(file []byte) []byte{
	"an index longer than the file": func(f []byte) []byte { binary.BigEndian.PutUint64(indexLength(f), 1<<62); return f },
	"an index of negative length":   func(f []byte) []byte { binary.BigEndian.PutUint64(indexLength(f), 1<<64-1); return f },
	"an empty index":                func(f []byte) []byte { binary.BigEndian.PutUint64(indexLength(f), 1); return f },
	"an index that starts late":     func(f []byte) []byte { indexLength(f)[7]--; return f },
	"a frame at another offset":     func(f []byte) []byte { indexOf(f)[1]++; return f },
	"an endless varint":             func(f []byte) []byte { copy(indexOf(f), bytes.Repeat([]byte{0xff}, 40)); return f },
	"four billion pages":            func(f []byte) []byte { copy(f[12:], "\xff\xff\xff\xf0"); return f },
	"a page size of 2 GiB":          func(f []byte) []byte { copy(f[8:], "\x80\x00\x00\x00"); return f },
	"another batch's header":        func(f []byte) []byte { f[29] += 0x10; return f },
	"a frame of 4 GiB":              func(f []byte) []byte { copy(f[ltx.HeaderSize+6:], "\xff\xff\xff\xff"); return f },
	"a frame of another page":       func(f []byte) []byte { f[ltx.HeaderSize+2]++; return f },
	"a file cut in half":            func(f []byte) []byte { return f[:len(f)/2] },
	"a file of ten bytes":           func(f []byte) []byte { return f[:10] },
}

func (h *history) openAndCompare(n int) error {
	c, err := h.tryOpen(latest)
	if err != nil {
		return err
	}
	return h.compare(c, n)
}

func TestACorruptFileIsRefusedOrAvoided(t *testing.T) {
	h := newHistory(t, 9)
	h.commit(200, 1)
	h.commit(200, 1)
	key := h.key(0, 1, 1)
	sound := h.bucket.objects[key]
	h.merge(1, 0, 1)
	snapshot := h.bucket.objects[h.key(1, 0, 1)]
	reset := func() {
		h.dropCache()
		h.source.latest.Store(nil)
	}
	for name, corrupt := range corruptions {
		reset()
		delete(h.bucket.objects, h.key(1, 0, 1))
		h.bucket.set(key, corrupt(bytes.Clone(sound)))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := h.openAndCompare(1)
		runtime.ReadMemStats(&after)
		if !errors.Is(err, batch.ErrDamaged) {
			t.Fatalf("%s gave the error %v", name, err)
		}
		requireError(t, err, key)
		if spent := after.TotalAlloc - before.TotalAlloc; spent > 4<<20 {
			t.Errorf("%s took %d bytes to refuse", name, spent)
		}

		reset()
		h.bucket.set(key, sound)
		h.bucket.set(h.key(1, 0, 1), corrupt(bytes.Clone(snapshot)))
		if err := h.openAndCompare(1); err != nil {
			t.Errorf("%s, in a snapshot that the batches can replace: %v", name, err)
		}
	}
}

func TestASmallFileIsVerifiedWhole(t *testing.T) {
	h := newHistory(t, 10)
	h.commit(5, 1)
	file := h.bucket.objects[h.key(0, 0, 0)]
	file[bytes.Index(file, h.images[0][2][100:104])] ^= 1
	requireError(t, h.openAndCompare(0), "checksum")
}

func TestAReplyWithTheWrongSizeIsRefused(t *testing.T) {
	h, _ := openOnFive(t, 11)
	h.source.latest.Store(nil)
	h.bucket.tamper = func(_ context.Context, _ string, obj *store.Object) error {
		obj.Size = 1 << 50
		return nil
	}
	requireError(t, h.openAndCompare(4), "an object of 1125899906842624")
}

func TestAFileReplacedByOneOfTheSameSizeIsNoticed(t *testing.T) {
	h, c := openOnFive(t, 13)
	key := h.key(0, 4, 4)
	file := bytes.Clone(h.bucket.objects[key])
	file[len(file)/2] ^= 1
	file[len(file)-ltx.TrailerSize+7] ^= 1 // the database's checksum
	h.bucket.set(key, file)
	requireError(t, h.compare(c, 4), "another history")
}

func TestDamageInTransitIsFetchedAgain(t *testing.T) {
	h, c := openOnFive(t, 12)
	replies := 0
	h.bucket.tamper = func(_ context.Context, _ string, obj *store.Object) error {
		replies++
		if replies == 2 {
			obj.ReadCloser = io.NopCloser(bytes.NewReader(make([]byte, obj.Size)))
		}
		return nil
	}
	h.require(c, 4)
}
