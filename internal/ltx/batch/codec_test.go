package batch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/iotest"

	"github.com/superfly/ltx"
)

func largeContent() content { return randomContent(1, 4096, 8*chunkBytes/4096, true) }

func TestTheBytesDoNotDependOnCoresOrOnEarlierBatches(t *testing.T) {
	c := largeContent()
	want := c.encoded(t)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for _, cores := range []int{1, 7} {
		runtime.GOMAXPROCS(cores)
		randomContent(uint64(cores), 512, 700, false).encoded(t)
		if !bytes.Equal(c.encoded(t), want) {
			t.Fatalf("other bytes on %d cores", cores)
		}
	}
}

// Decoders in C rely on these rules, which the one in Go does not enforce.
func TestBlocksEndAsLZ4Demands(t *testing.T) {
	random, table := rand.New(rand.NewPCG(2, 0)), new(matchTable)
	for range 2000 {
		page := randomPage(random, 512)
		block, at := table.compress(nil, page), 0
		length := func(n int) int {
			for more := n == longLength; more; block = block[1:] {
				n, more = n+int(block[0]), block[0] == 255
			}
			return n
		}
		for {
			token := int(block[0])
			block = block[1:]
			literals := length(token >> 4)
			block, at = block[literals:], at+literals
			if len(block) == 0 {
				if literals < lastLiteralBytes || at != len(page) {
					t.Fatalf("the block of %x ends with %d literals, at %d", page, literals, at)
				}
				break
			}
			if at > len(page)-lastMatchBytes {
				t.Fatalf("the block of %x has a match at %d", page, at)
			}
			block = block[2:]
			at += length(token&15) + minMatchBytes
		}
	}
}

func TestEncodeRefusesWhatLTXForbids(t *testing.T) {
	lock := ltx.LockPgno(testPageSize)
	for name, c := range map[string]struct {
		snapshot bool
		pgnos    []uint32
		size     int
		post     ltx.Checksum
	}{
		"page 0":              {false, []uint32{0}, testPageSize, ltx.ChecksumFlag},
		"a page twice":        {false, []uint32{2, 2}, testPageSize, ltx.ChecksumFlag},
		"descending pages":    {false, []uint32{3, 2, 4}, testPageSize, ltx.ChecksumFlag},
		"past the end":        {false, []uint32{lock + 2}, testPageSize, ltx.ChecksumFlag},
		"the lock page":       {false, []uint32{lock}, testPageSize, ltx.ChecksumFlag},
		"a short page":        {false, []uint32{1}, testPageSize - 1, ltx.ChecksumFlag},
		"no checksum":         {false, []uint32{1}, testPageSize, 1},
		"a late snapshot":     {true, []uint32{2}, testPageSize, ltx.ChecksumFlag},
		"a gap in a snapshot": {true, []uint32{1, 3}, testPageSize, ltx.ChecksumFlag},
	} {
		h := testHeader
		h.PageCount = lock + 1
		if c.snapshot {
			h.First, h.Pre = 0, 0
		}
		_, err := Encode(io.Discard, h, "", func(emit PageFunc) (ltx.Checksum, error) {
			for _, pgno := range c.pgnos {
				_ = emit(pgno, make([]byte, c.size)) // a caller that drops the error gets no file either
			}
			return c.post, nil
		})
		if err == nil {
			t.Errorf("%s was encoded", name)
		}
	}
}

func TestASnapshotStepsOverTheLockPage(t *testing.T) {
	lock := ltx.LockPgno(testPageSize)
	e := encoder{Header: Header{PageSize: testPageSize, PageCount: lock + 2}, pgno: lock - 1}
	for pgno, want := range map[uint32]bool{lock: false, lock + 1: true, lock + 2: false} {
		if err := e.admit(pgno, page(0)); (err == nil) != want {
			t.Errorf("page %d after %d: %v", pgno, e.pgno, err)
		}
	}
}

func TestASnapshotMustGiveItsOwnChecksum(t *testing.T) {
	c := randomContent(1, 512, 3, true)
	c.post ^= 1
	if _, err := readByUs(c.encoded(t), 0); !errors.Is(err, ErrDamaged) {
		t.Fatal(err)
	}
}

func TestALargeIndexGoesThroughDiskAndLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	h, zeros := testHeader, make([]byte, testPageSize)
	h.PageCount = 1 << 30
	encode := func(w io.Writer, dir string) error {
		_, err := Encode(w, h, dir, func(emit PageFunc) (_ ltx.Checksum, err error) {
			for i := uint32(0); i < heldIndexBytes/9 && err == nil; i++ { // these records have 9 or 10 bytes
				err = emit(1<<29+i, zeros)
			}
			return ltx.ChecksumFlag, err
		})
		return err
	}
	var file bytes.Buffer
	must(t, encode(&file, dir))
	end := file.Bytes()[:file.Len()-ltx.TrailerSize]
	if size := binary.BigEndian.Uint64(end[len(end)-8:]); size <= heldIndexBytes {
		t.Fatalf("an index of %d bytes does not spill", size)
	}
	r, err := NewReader(&file)
	must(t, err)
	_, err = r.Pages(func(uint32, []byte) error { return nil })
	must(t, err)
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Fatalf("left %v, %v", left, err)
	}
	full := pageIndex{spillDir: filepath.Join(dir, "missing"), held: make([]byte, heldIndexBytes)}
	if err := full.add(1, 1, 1); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("with nowhere to spill: %v", err)
	}
}

func TestRestampKeepsAnotherCompressorsSize(t *testing.T) {
	c := largeContent()
	file := c.encodedByLibrary(t)
	var stamped bytes.Buffer
	info, err := Restamp(&stamped, iotest.HalfReader(bytes.NewReader(file)), 11, true, "")
	if err != nil || info.Epoch != 11 || info.Post != c.post || stamped.Len() != len(file) {
		t.Fatalf("got %+v, %v, and %d bytes of %d", info, err, stamped.Len(), len(file))
	}
	c.header = info.LTX()
	requireAllRead(t, stamped.Bytes(), c)

	stamped.Reset()
	file[len(file)-1] ^= 1
	if _, err := Restamp(&stamped, bytes.NewReader(file), 11, true, ""); !errors.Is(err, ErrDamaged) || stamped.Len() == len(file) {
		t.Fatalf("a damaged file gave %v, and %d bytes of %d", err, stamped.Len(), len(file))
	}
}

func TestAChangeEncodesWhatDiffersAndRunsGiveItsSums(t *testing.T) {
	c := largeContent()
	h, err := fromLTX(c.header)
	must(t, err)
	var sums Sums
	must(t, c.each(func(pgno uint32, page []byte) error {
		if pgno%50 == 0 {
			sums.Set(pgno, PageSum(pgno, page))
		}
		return nil
	}))
	h.First, h.Pre = h.Last, sums.Total().CRC
	var file bytes.Buffer
	change := sums.Begin(h.PageCount)
	always := func(pgno uint32) bool { return pgno == 100 }
	if info, err := change.Encode(&file, h, "", always, c.each); err != nil || info.Post != c.post {
		t.Fatalf("got %+v, %v", info, err)
	}
	change.Commit()

	r, err := NewReader(&file)
	must(t, err)
	var count uint32
	_, err = r.Runs(true, func(run Run) error {
		for i, sum := range run.Sums {
			pgno := run.First + uint32(i)
			count++
			if (pgno%50 == 0 && !always(pgno)) || sum != sums.Get(pgno) || sum != PageSum(pgno, run.Pages[i*4096:][:4096]) {
				return fmt.Errorf("page %d came with %+v", pgno, sum)
			}
		}
		return nil
	})
	if want := h.PageCount - h.PageCount/50 + 1; err != nil || count != want {
		t.Fatalf("read %d pages of %d: %v", count, want, err)
	}
}

type failingWriter struct{ room int }

var errFull = errors.New("full")

func (w *failingWriter) Write(p []byte) (int, error) {
	w.room -= len(p)
	if w.room < 0 {
		return 0, errFull
	}
	return len(p), nil
}

func TestAFailureInALargeFileKeepsItsCause(t *testing.T) {
	c := largeContent()
	file := c.encoded(t)
	for _, n := range []int{ltx.HeaderSize, len(file) / 2, len(file) - 1} {
		if err := c.encodeTo(&failingWriter{n}, ""); !errors.Is(err, errFull) {
			t.Errorf("a write that fails after %d bytes: %v", n, err)
		}
		_, _, err := decode(io.MultiReader(bytes.NewReader(file[:n]), iotest.ErrReader(errFull)))
		if !errors.Is(err, errFull) || errors.Is(err, ErrDamaged) {
			t.Errorf("a read that fails after %d bytes: %v", n, err)
		}
	}
	r, err := NewReader(bytes.NewReader(file))
	must(t, err)
	if _, err := r.Pages(func(uint32, []byte) error { return errFull }); !errors.Is(err, errFull) {
		t.Errorf("a visit that fails: %v", err)
	}
	if _, _, err := r.Next(); !errors.Is(err, errFull) {
		t.Errorf("a read after that: %v", err)
	}
}

func TestAPanicInAPipelineIsAnError(t *testing.T) {
	var p pipeline
	defer p.stop()
	p.start(newChunk(), func(*chunk) error { panic("bug") })
	if err := p.drainTo(0, func(*chunk) error { return nil }); err == nil {
		t.Fatal("the chunk was used")
	}
}

// rowPages returns pages of rows that compress by about half, or of noise.
func rowPages(count int, noise bool) content {
	c, source := randomContent(0, 4096, 0, false), rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	for i := range count {
		var page []byte
		for len(page) < 4096 {
			page = fmt.Appendf(page, `{"id":%d,"user":"user%d@example.com","token":"%x","paid":%t}`,
				i*50+len(page)/80, random.IntN(1e5), random.Uint64(), random.IntN(2) == 0)
		}
		if noise {
			_, _ = source.Read(page)
		}
		_ = c.add(uint32(i+1), page[:4096])
	}
	c.header.Commit = uint32(count)
	return c
}

func BenchmarkCodec(b *testing.B) {
	for _, count := range []int{1, 4096} {
		for _, noise := range []bool{false, true} {
			c := rowPages(count, noise)
			file, source := c.encoded(b), new(bytes.Reader)
			run := func(name string, once func() error) {
				b.Run(fmt.Sprintf("%s/pages=%d/noise=%t", name, count, noise), func(b *testing.B) {
					b.SetBytes(int64(len(c.pages)))
					b.ReportAllocs()
					for b.Loop() {
						if err := once(); err != nil {
							b.Fatal(err)
						}
					}
					b.ReportMetric(float64(len(file))/float64(len(c.encodedByLibrary(b))), "size/library's")
				})
			}
			run("encode", func() error { return c.encodeTo(io.Discard, "") })
			run("decode", func() error {
				source.Reset(file)
				r, err := NewReader(source)
				if err == nil {
					_, err = r.Pages(func(uint32, []byte) error { return nil })
				}
				return err
			})
		}
	}
}
