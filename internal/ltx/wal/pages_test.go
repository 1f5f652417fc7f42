package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/superfly/ltx"
)

const testPageSize = 4096

func numberedPage(pgno uint32, version byte) []byte {
	return bytes.Repeat(append(binary.BigEndian.AppendUint32(nil, pgno), 0, 0, 0, version), testPageSize/8)
}

// numberedFile is an endless database whose pages hold their numbers.
type numberedFile struct {
	Handle
	index       [SegmentBytes]byte
	longestRead int
	reads       int
}

func (f *numberedFile) Segment(int, bool) ([]byte, error) { return f.index[:], nil }

func (f *numberedFile) ReadAt(p []byte, offset int64) error {
	f.reads++
	if len(p) > f.longestRead {
		return errors.New("refused")
	}
	for pgno := uint32(offset/testPageSize) + 1; len(p) > 0; pgno++ {
		p = p[copy(p, numberedPage(pgno, 0)):]
	}
	return nil
}

func TestReadPagesAgreesWithReadPage(t *testing.T) {
	lock, logged := ltx.LockPgno(testPageSize), []uint32{3, 4, 61}
	log, path, file := make([]byte, fileHeaderBytes), filepath.Join(t.TempDir(), "wal"), &numberedFile{}
	for i, pgno := range logged {
		log = slices.Concat(log, binary.BigEndian.AppendUint32(nil, pgno), make([]byte, frameHeaderBytes-4), numberedPage(pgno, 1))
		if err := NewIndex(file).add(uint32(i+1), pgno, i == 0); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.WriteFile(path, log, 0o600); err != nil {
		t.Fatal(err)
	}
	db, err := Open(file, path, testPageSize)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	v := View{Header{Cursor: Cursor{Frame: 3}, PageSize: testPageSize, PageCount: lock + 2}, db}

	var want []uint32
	for pgno := range uint32(50) {
		want = append(want, pgno+1)
	}
	asked := slices.Concat([]uint32{0}, want, []uint32{60, 61, 62, lock - 1, lock, lock + 1, lock + 2, lock + 3})
	want = append(want, 60, 61, 62, lock-1, lock+1, lock+2)
	for longestRead, wantReads := range map[int]int{runBytes: 8, testPageSize: 1 + len(want) - len(logged)} {
		file.longestRead, file.reads = longestRead, 0
		var got []uint32
		var pages []byte
		err := v.ReadPages(slices.Values(asked), func(pgno uint32, page []byte) error {
			got, pages = append(got, pgno), append(pages, page...)
			return nil
		})
		if err != nil || !slices.Equal(got, want) || file.reads != wantReads {
			t.Fatalf("visited %v in %d reads, not %d: %v", got, file.reads, wantReads, err)
		}
		page := make([]byte, testPageSize)
		for i, pgno := range got {
			if err := v.ReadPage(pgno, page); err != nil || !bytes.HasPrefix(pages[i*testPageSize:], page) {
				t.Fatalf("page %d differs: %v", pgno, err)
			}
		}
	}
	file.longestRead = 0
	if err := v.ReadPages(slices.Values(asked), func(uint32, []byte) error { return nil }); err == nil {
		t.Fatal("a failed read went unnoticed")
	}
}
