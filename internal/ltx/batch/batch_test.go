package batch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"runtime"
	"testing"
	"testing/iotest"

	"github.com/superfly/ltx"
)

const testPageSize = 512

var testHeader = Header{First: 3, Last: 3, PageSize: testPageSize, PageCount: 9, UnixMilli: 1234,
	Pre: ltx.ChecksumFlag | 1, Epoch: 7, Origin: 5, Serial: 42, WALSalt: 99, WALFrame: 17}

func page(fill byte) []byte { return bytes.Repeat([]byte{fill, 1, 2, fill}, testPageSize/4) }

func sample(t testing.TB) ([]byte, Info) {
	var file bytes.Buffer
	info, err := Encode(&file, testHeader, t.TempDir(), func(emit PageFunc) (ltx.Checksum, error) {
		return ltx.ChecksumFlag | 2, errors.Join(emit(2, page(2)), emit(9, page(9)))
	})
	if err != nil {
		t.Fatal(err)
	}
	return file.Bytes(), info
}

func decode(r io.Reader) (info Info, pages []byte, err error) {
	file, err := NewReader(r)
	if err != nil {
		return info, nil, err
	}
	info, err = file.Pages(func(_ uint32, page []byte) error {
		pages = append(pages, page...)
		return nil
	})
	return info, pages, err
}

func TestRoundTrip(t *testing.T) {
	file, want := sample(t)
	got, pages, err := decode(bytes.NewReader(file))
	if err != nil || got != want || !bytes.Equal(pages, append(page(2), page(9)...)) {
		t.Fatalf("decoded %+v, %v; want %+v", got, err, want)
	}
	if got, err := Peek(file, file); err != nil || got != want {
		t.Fatalf("peeked %+v, %v; want %+v", got, err, want)
	}
}

func TestRestampChangesOnlyTheShippingEpoch(t *testing.T) {
	file, before := sample(t)
	var stamped bytes.Buffer
	if _, err := Restamp(&stamped, bytes.NewReader(file), 11, true, t.TempDir()); err != nil {
		t.Fatal(err)
	}
	after, _, err := decode(bytes.NewReader(stamped.Bytes()))
	if err != nil || after.Epoch != 11 || !after.Fence || !after.SameCommits(before) || stamped.Len() != len(file) {
		t.Fatalf("got %+v, %v from %+v", after, err, before)
	}
}

func TestDamageIsNeverDecodedAsOtherContent(t *testing.T) {
	file, want := sample(t)
	for length := range file {
		if _, _, err := decode(bytes.NewReader(file[:length])); !errors.Is(err, ErrDamaged) {
			t.Fatalf("cut to %d bytes: %v", length, err)
		}
	}
	for i := range file {
		damaged := bytes.Clone(file)
		damaged[i] ^= 1 << (i % 8)
		// The checksum covers the pages, not their compressed form, which has slack.
		got, pages, err := decode(bytes.NewReader(damaged))
		same := err == nil && got == want && bytes.Equal(pages, append(page(2), page(9)...))
		if !errors.Is(err, ErrDamaged) && !same {
			t.Fatalf("byte %d flipped: %v", i, err)
		}
	}
}

func TestAFalseSizeAllocatesNothing(t *testing.T) {
	file, _ := sample(t)
	binary.BigEndian.PutUint32(file[ltx.HeaderSize+ltx.PageHeaderSize:], 1<<31)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, _, err := decode(bytes.NewReader(file))
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrDamaged) || used > 1<<20 {
		t.Fatalf("got %v after allocating %d bytes", err, used)
	}
}

func TestAFailedReadIsNotDamage(t *testing.T) {
	file, _ := sample(t)
	cause := errors.New("connection reset")
	_, _, err := decode(io.MultiReader(bytes.NewReader(file[:120]), iotest.ErrReader(cause)))
	if !errors.Is(err, cause) || errors.Is(err, ErrDamaged) {
		t.Fatal(err)
	}
}

func TestSumsFollowTheLibraryThroughGrowthAndShrinking(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	var sums Sums
	fills := map[uint32]byte{}
	for range 300 {
		size := 1 + random.Uint32N(40)
		change, want, kept := sums.Begin(size), ltx.ChecksumFlag, maps.Clone(fills)
		for pgno := uint32(1); pgno <= size; pgno++ {
			if pgno > sums.PageCount() || random.IntN(4) == 0 {
				fills[pgno] = byte(random.IntN(3))
				change.Put(pgno, page(fills[pgno]))
			}
			want = ltx.ChecksumFlag | (want ^ ltx.ChecksumPage(pgno, page(fills[pgno])))
		}
		if err := change.Verify(Info{Post: want}); err != nil {
			t.Fatal(err)
		}
		if random.IntN(3) == 0 {
			fills = kept // a change that is given up leaves no trace
			continue
		}
		change.Commit()
		if sums.Total().CRC != want {
			t.Fatalf("got %s, want %s", sums.Total().CRC, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	file, _ := sample(f)
	f.Add(file)
	f.Add(file[:ltx.HeaderSize+20])
	f.Fuzz(func(t *testing.T, file []byte) {
		info, _, err := decode(bytes.NewReader(file))
		if err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		if peeked, peekErr := Peek(file, file); err == nil && (peekErr != nil || peeked != info) {
			t.Fatalf("decoded %+v, and peeked %+v, %v", info, peeked, peekErr)
		}
	})
}
