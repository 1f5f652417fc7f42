package restore

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// fakeTx records which pages it is given.
type fakeTx struct {
	pgnos     []uint32
	pageCount uint32 // at Commit
	commitErr error
}

func (tx *fakeTx) Put(pgno uint32, _ []byte) error {
	tx.pgnos = append(tx.pgnos, pgno)
	return nil
}

func (tx *fakeTx) Commit(pageCount uint32) (wal.Cursor, error) {
	tx.pageCount = pageCount
	return wal.Cursor{Frame: uint32(len(tx.pgnos))}, tx.commitErr
}

func pageOf(fill byte) []byte { return bytes.Repeat([]byte{fill}, testPageSize) }

// sumsOf sums a database that has one page for each letter.
func sumsOf(pages string) *batch.Sums {
	sums := new(batch.Sums)
	for i := range uint32(len(pages)) {
		sums.Set(i+1, batch.PageSum(i+1, pageOf(pages[i])))
	}
	return sums
}

func TestLiveWritesOnlyChangedPagesAndUpdatesSumsAtCommit(t *testing.T) {
	const before, after = "abc", "aXcd"
	for _, commitErr := range []error{nil, errors.New("disk full")} {
		tx, sums := &fakeTx{commitErr: commitErr}, sumsOf(before)
		live := BeginLive(tx, sums, 4)
		for i := range uint32(len(after)) {
			if err := live.Put(i+1, pageOf(after[i])); err != nil {
				t.Fatal(err)
			}
		}
		if !slices.Equal(tx.pgnos, []uint32{2, 4}) || live.Sum() != sumsOf(after).Total() || sums.Total() != sumsOf(before).Total() {
			t.Fatalf("before the commit: wrote pages %v, or a sum is wrong", tx.pgnos)
		}
		info := batch.Info{Header: batch.Header{PageCount: 4}, Post: live.Sum().CRC}
		if err := live.Verify(info); err != nil {
			t.Error(err)
		}
		info.Post++
		if err := live.Verify(info); !errors.Is(err, batch.ErrDamaged) {
			t.Errorf("a wrong checksum gave %v", err)
		}

		end, changed, err := live.Commit()
		switch {
		case !errors.Is(err, commitErr):
			t.Errorf("Commit returned %v, want %v", err, commitErr)
		case err != nil && sums.Total() != sumsOf(before).Total():
			t.Error("a failed commit changed the sums")
		case err == nil && (sums.Total() != sumsOf(after).Total() || end.Frame != 2 || tx.pageCount != 4 || !slices.Equal(changed, []uint32{2})):
			t.Errorf("committed %d pages up to frame %d, changed %v, or the sums are wrong", tx.pageCount, end.Frame, changed)
		}
	}
}

func TestLiveRefusesAGapAfterTheLastPage(t *testing.T) {
	tx := new(fakeTx)
	if err := BeginLive(tx, sumsOf("ab"), 9).Put(9, pageOf('x')); !errors.Is(err, batch.ErrDamaged) || len(tx.pgnos) > 0 {
		t.Errorf("got %v, and wrote pages %v", err, tx.pgnos)
	}
}

func TestPutDifferencesWritesThePagesThatALiveDatabaseLacks(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "image.db"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	db, image := database{source: rand.NewChaCha8([32]byte{})}, Image{File: file}
	if err := image.Apply(db.change(t, 5, 0)); err != nil {
		t.Fatal(err)
	}
	live := bytes.Clone(db.data[:3*testPageSize])
	live[2*testPageSize-1]++
	tx := new(fakeTx)
	err = image.PutDifferences(tx, 3, func(pgno uint32, page []byte) error {
		copy(page, live[(pgno-1)*testPageSize:])
		return nil
	})
	if err != nil || !slices.Equal(tx.pgnos, []uint32{2, 4, 5}) {
		t.Errorf("wrote pages %v: %v", tx.pgnos, err)
	}
}
