package batch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pierrec/lz4/v4"
	"github.com/superfly/ltx"
)

// content is what a file holds, whoever encodes it.
type content struct {
	header ltx.Header
	pgnos  []uint32
	pages  []byte
	post   ltx.Checksum
}

func (c content) equal(other content) bool {
	return c.post == other.post && slices.Equal(c.pgnos, other.pgnos) && bytes.Equal(c.pages, other.pages)
}

func (c content) each(visit PageFunc) error {
	size := int(c.header.PageSize)
	for i, pgno := range c.pgnos {
		if err := visit(pgno, c.pages[i*size:(i+1)*size]); err != nil {
			return err
		}
	}
	return nil
}

func (c *content) add(pgno uint32, page []byte) error {
	c.pgnos, c.pages = append(c.pgnos, pgno), append(c.pages, page...)
	return nil
}

// randomPage mixes noise, runs and repeats, of lengths around each limit of LZ4's.
func randomPage(random *rand.Rand, size int) []byte {
	page := make([]byte, 0, size)
	for longest := 1 << random.IntN(17); len(page) < size; {
		kind, distance := random.IntN(3), 1+random.IntN(len(page)+1)
		for range min(1+random.IntN(longest), size-len(page)) {
			switch {
			case kind == 0:
				page = append(page, 0)
			case kind == 1 && distance <= len(page):
				page = append(page, page[len(page)-distance])
			default:
				page = append(page, byte(random.Uint32()))
			}
		}
	}
	return page
}

func randomContent(seed uint64, pageSize uint32, count int, snapshot bool) content {
	random, h := rand.New(rand.NewPCG(seed, 0)), testHeader
	c, pgno := content{post: ltx.ChecksumFlag}, uint32(0)
	for range count {
		pgno++
		if !snapshot {
			pgno += random.Uint32N(2)
		}
		page := randomPage(random, int(pageSize))
		_ = c.add(pgno, page)
		c.post = ltx.ChecksumFlag | (c.post ^ ltx.ChecksumPage(pgno, page))
	}
	h.PageSize, h.PageCount = pageSize, max(pgno, 1)
	if snapshot {
		h.First, h.Pre = 0, 0
	}
	c.header = h.LTX()
	return c
}

func (c content) asLitestream() content {
	c.header = ltx.Header{Version: ltx.Version, Flags: ltx.HeaderFlagNoChecksum, PageSize: c.header.PageSize,
		Commit: c.header.Commit, MinTXID: 2, MaxTXID: 2}
	c.post = 0
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (c content) encodeTo(w io.Writer, spillDir string) error {
	h, err := fromLTX(c.header)
	if err == nil {
		_, err = Encode(w, h, spillDir, func(emit PageFunc) (ltx.Checksum, error) { return c.post, c.each(emit) })
	}
	return err
}

func (c content) encoded(t testing.TB) []byte {
	var file bytes.Buffer
	must(t, c.encodeTo(&file, ""))
	return file.Bytes()
}

func (c content) encodedByLibrary(t testing.TB) []byte {
	var file bytes.Buffer
	enc, err := ltx.NewEncoder(&file)
	must(t, err)
	must(t, enc.EncodeHeader(c.header))
	must(t, c.each(func(pgno uint32, page []byte) error { return enc.EncodePage(ltx.PageHeader{Pgno: pgno}, page) }))
	enc.SetPostApplyChecksum(c.post)
	must(t, enc.Close())
	return file.Bytes()
}

// inOldFrames encodes as early Litestream 0.5 did, which the library can now only read.
func (c content) inOldFrames(t testing.TB) []byte {
	file, err := c.header.MarshalBinary()
	must(t, err)
	summed, index := bytes.Clone(file), []byte(nil)
	must(t, c.each(func(pgno uint32, page []byte) error {
		frame := bytes.NewBuffer(append(binary.BigEndian.AppendUint32(nil, pgno), 0, 0))
		summed = slices.Concat(summed, frame.Bytes(), page)
		w := lz4.NewWriter(frame)
		must(t, w.Apply(lz4.BlockSizeOption(lz4.Block64Kb)))
		_, err := w.Write(page)
		must(t, errors.Join(err, w.Close()))
		index, file = appendIndexRecord(index, pgno, int64(len(file)), frame.Len()), append(file, frame.Bytes()...)
		return nil
	}))
	end := slices.Concat(make([]byte, ltx.PageHeaderSize), appendIndexEnd(index, int64(len(index))), make([]byte, ltx.ChecksumSize))
	sum := crc64.Checksum(append(summed, end...), crc64.MakeTable(crc64.ISO))
	return binary.BigEndian.AppendUint64(append(file, end...), uint64(ltx.ChecksumFlag)|sum)
}

func readByLibrary(file []byte) (c content, err error) {
	dec := ltx.NewDecoder(bytes.NewReader(file))
	if err := dec.DecodeHeader(); err != nil {
		return c, err
	}
	for page := make([]byte, dec.Header().PageSize); ; {
		var h ltx.PageHeader
		if err := dec.DecodePage(&h, page); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return c, err
		}
		_ = c.add(h.Pgno, page)
	}
	err = dec.Close()
	c.header, c.post = dec.Header(), dec.Trailer().PostApplyChecksum
	return c, err
}

// readByUs takes up to single pages with Next, and the rest with Pages.
func readByUs(file []byte, single int) (c content, err error) {
	r, err := NewReader(bytes.NewReader(file))
	if err != nil {
		return c, err
	}
	for range single {
		if pgno, page, err := r.Next(); err != nil {
			return c, err
		} else if pgno == 0 {
			break
		} else {
			_ = c.add(pgno, page)
		}
	}
	info, err := r.Pages(c.add)
	c.post = info.Post
	return c, err
}

func requireAllRead(t *testing.T, file []byte, want content) {
	t.Helper()
	if got, err := readByLibrary(file); err != nil || !got.equal(want) || got.header != want.header {
		t.Fatalf("the library read other content: %v", err)
	}
	for _, single := range []int{0, 1, len(want.pgnos) + 1} {
		if got, err := readByUs(file, single); err != nil || !got.equal(want) {
			t.Fatalf("with %d calls of Next, we read other content: %v", single, err)
		}
	}
}

func TestTheLibraryAndWeReadEachOther(t *testing.T) {
	for _, pageSize := range []uint32{512, 4096, 65536} {
		perChunk := chunkBytes / int(pageSize)
		for _, count := range []int{0, 1, 2, perChunk, perChunk + 1, 6*perChunk - 1} {
			t.Run(fmt.Sprint(count, " pages of ", pageSize), func(t *testing.T) {
				c := randomContent(uint64(count), pageSize, count, count%2 == 1)
				requireAllRead(t, c.encoded(t), c)
				requireAllRead(t, c.encodedByLibrary(t), c)
				c = c.asLitestream()
				if count <= perChunk+1 {
					requireAllRead(t, c.encodedByLibrary(t), c)
					requireAllRead(t, c.inOldFrames(t), c)
				}
			})
		}
	}
}

// requireNoLaxer fails if we accept a file that the library refuses, or reads otherwise.
func requireNoLaxer(t *testing.T, file []byte) {
	t.Helper()
	got, err := readByUs(file, 0)
	if _, other := readByUs(file, len(file)); (err == nil) != (other == nil) {
		t.Fatalf("Pages says %v, and Next says %v", err, other)
	}
	if err != nil {
		if !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		return // the library would allocate whatever size the file claims
	}
	if want, err := readByLibrary(file); err != nil || !want.equal(got) {
		t.Fatalf("we accepted a file that the library refuses or reads otherwise: %v", err)
	}
}

func smallFiles(t testing.TB) [][]byte {
	c := randomContent(5, 512, 2, false)
	return [][]byte{c.encoded(t), randomContent(6, 512, 2, true).encoded(t), c.asLitestream().encodedByLibrary(t), c.asLitestream().inOldFrames(t)}
}

// withFreshChecksum makes the file's checksum fit its damage, so that the other checks must find it.
func withFreshChecksum(file []byte) []byte {
	r, err := NewReader(bytes.NewReader(file))
	if err != nil {
		return file
	}
	if _, err := r.Pages(func(uint32, []byte) error { return nil }); !errors.Is(err, ltx.ErrChecksumMismatch) {
		return file
	}
	return binary.BigEndian.AppendUint64(bytes.Clone(file[:len(file)-ltx.ChecksumSize]), uint64(ltx.ChecksumFlag)|r.fileCRC)
}

func TestWeRefuseWhatTheLibraryRefuses(t *testing.T) {
	for _, file := range smallFiles(t) {
		requireNoLaxer(t, append(bytes.Clone(file), 0))
		for i := range file {
			damaged := bytes.Clone(file)
			damaged[i] ^= 1 << (i % 8)
			requireNoLaxer(t, file[:i])
			requireNoLaxer(t, damaged)
			requireNoLaxer(t, withFreshChecksum(damaged))
		}
	}
}

func FuzzAgainstTheLibrary(f *testing.F) {
	for _, file := range smallFiles(f) {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		requireNoLaxer(t, file)
		requireNoLaxer(t, withFreshChecksum(file))
	})
}

func FuzzEncode(f *testing.F) {
	f.Add([]byte("walrust "), uint8(0))
	f.Add(randomPage(rand.New(rand.NewPCG(1, 0)), 1024), uint8(1))
	f.Fuzz(func(t *testing.T, data []byte, shift uint8) {
		c := randomContent(0, 512<<(shift%8), 0, false)
		page := make([]byte, c.header.PageSize)
		copy(page, data)
		copy(page[max(len(page)-len(data), 0):], data)
		_ = c.add(1, page)
		requireAllRead(t, c.encoded(t), c)
	})
}
