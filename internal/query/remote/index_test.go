package remote

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

type entry struct {
	pgno         uint32
	offset, size int64
}

// makeIndex returns the index of a file too large to build, whose page numbers rise
// by at most maxGap and whose frames have at most maxSize bytes.
func makeIndex(seed uint64, count, maxGap, maxSize int) (x index, data []byte, entries []entry) {
	random := rand.New(rand.NewPCG(seed, 0))
	x.pageSize = 65536
	at := int64(ltx.HeaderSize)
	for range count {
		x.pageCount += uint32(1 + random.IntN(maxGap))
		if x.pageCount == ltx.LockPgno(x.pageSize) {
			x.pageCount++
		}
		e := entry{x.pageCount, at, int64(minFrameBytes + random.IntN(maxSize-minFrameBytes+1))}
		for _, field := range []int64{int64(e.pgno), e.offset, e.size} {
			data = binary.AppendUvarint(data, uint64(field))
		}
		entries, at = append(entries, e), at+e.size
	}
	x.start = at + ltx.PageHeaderSize
	x.end = x.start + int64(len(data))
	return x, data, entries
}

func loader(x index, data []byte, blocks map[int64]*block) func(int64) (*block, error) {
	return func(n int64) (b *block, err error) {
		if blocks[n] == nil {
			offset, length := x.span(n)
			if b, err = x.parseBlock(n, data[offset-x.start:][:length]); err != nil {
				return nil, err
			}
			blocks[n] = b
		}
		return blocks[n], nil
	}
}

func TestSearchFindsEveryEntryAndNoOther(t *testing.T) {
	for seed, shape := range []struct{ maxGap, maxSize int }{{1, minFrameBytes}, {1, 66000}, {3, 100}, {100_000, 66000}} {
		x, data, entries := makeIndex(uint64(seed), 12_000, shape.maxGap, shape.maxSize)
		load := loader(x, data, map[int64]*block{})
		find := func(pgno uint32) (entry, bool) {
			b, err := x.search(pgno, load)
			if err != nil {
				t.Fatalf("seed %d, page %d: %v", seed, pgno, err)
			}
			if i, ok := slices.BinarySearch(b.pgnos, pgno); ok {
				return entry{pgno, b.offset(i), b.offset(i+1) - b.offset(i)}, true
			}
			return entry{}, false
		}
		before := uint32(0)
		for _, want := range entries {
			if got, _ := find(want.pgno); got != want {
				t.Fatalf("seed %d: found %v, want %v", seed, got, want)
			}
			if want.pgno-1 != before {
				if got, ok := find(want.pgno - 1); ok {
					t.Fatalf("seed %d: found %v, which is not there", seed, got)
				}
			}
			before = want.pgno
		}
		if x.blocks() < 3 {
			t.Fatalf("seed %d: only %d blocks", seed, x.blocks())
		}
	}
}

func TestALookupInASnapshotReadsLittleOfItsIndex(t *testing.T) {
	x, data, _ := makeIndex(1, 100_000, 1, 4200)
	for pgno := uint32(1); pgno < x.pageCount; pgno += 9973 {
		blocks := map[int64]*block{}
		if _, err := x.search(pgno, loader(x, data, blocks)); err != nil || len(blocks) > 2 {
			t.Errorf("page %d took %d blocks of %d: %v", pgno, len(blocks), x.blocks(), err)
		}
	}
}

// FuzzIndex writes a patch over an index of three blocks.
func FuzzIndex(f *testing.F) {
	x, sound, _ := makeIndex(2, 5500, 5, 66000)
	f.Add(uint32(0), []byte{}, uint32(1))
	f.Add(uint32(blockBytes), []byte{0x80, 0x80, 0x80}, x.pageCount/2)
	f.Add(uint32(blockBytes+40), []byte{0, 0, 0}, x.pageCount/2)
	f.Add(uint32(len(sound)-1), []byte{0xff}, x.pageCount)
	f.Add(uint32(5), binary.AppendUvarint(nil, 1<<63), uint32(0))
	f.Fuzz(func(t *testing.T, at uint32, patch []byte, pgno uint32) {
		data := slices.Clone(sound)
		copy(data[int(at)%len(data):], patch)
		b, err := x.search(pgno, loader(x, data, map[int64]*block{}))
		if err != nil {
			return
		}
		for i, pgno := range b.pgnos {
			size := b.offset(i+1) - b.offset(i)
			if pgno == 0 || pgno > x.pageCount || (i > 0 && pgno <= b.pgnos[i-1]) ||
				size < minFrameBytes || size > x.maxFrameBytes() || b.offset(i) < ltx.HeaderSize || b.offset(i+1) > x.framesEnd() {
				t.Fatalf("accepted page %d with %d bytes at %d", pgno, size, b.offset(i))
			}
		}
	})
}

// FuzzFile goes from the two ends of a file to its pages, with no checksum in the way.
func FuzzFile(f *testing.F) {
	h := newHistory(f, 3)
	h.commit(12, 1)
	sound := h.bucket.objects[h.key(0, 0, 0)]
	f.Add(sound)
	for _, corrupt := range corruptions {
		f.Add(corrupt(slices.Clone(sound)))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		footer := file[max(0, len(file)-footerBytes):]
		info, err := batch.Peek(file, footer)
		if err != nil {
			return
		}
		x, err := locateIndex(info.Header, int64(len(file)), footer)
		if err != nil {
			return
		}
		b, err := x.search(1, loader(x, file[x.start:x.end], map[int64]*block{}))
		page := make([]byte, info.PageSize)
		for i := 0; err == nil && i < len(b.pgnos); i++ {
			err = decodeFrame(file[b.offset(i):b.offset(i+1)], b.pgnos[i], page)
		}
		if err != nil && slices.Equal(file, sound) {
			t.Fatal(err)
		}
	})
}
