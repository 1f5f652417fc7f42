package restore

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// database is a database that makes a file for each change.
type database struct {
	source *rand.ChaCha8
	data   []byte
	sums   batch.Sums
	at     batch.Position
}

const testPageSize = 512

// change resizes the database and rewrites some pages. The file's checksum afterwards is off by checksumError.
func (db *database) change(t *testing.T, pageCount uint32, checksumError ltx.Checksum) *bytes.Buffer {
	db.data = append(db.data, make([]byte, pageCount*testPageSize)...)[:pageCount*testPageSize]
	h := batch.Header{First: db.at.Next, Last: db.at.Next, PageSize: testPageSize, PageCount: pageCount, Pre: db.at.Checksum}
	change, file := db.sums.Begin(pageCount), new(bytes.Buffer)
	info, err := batch.Encode(file, h, "", func(emit batch.PageFunc) (_ ltx.Checksum, err error) {
		for pgno := uint32(1); pgno <= pageCount && err == nil; pgno++ {
			if pgno > db.at.PageCount || db.source.Uint64()%3 == 0 {
				page := db.data[(pgno-1)*testPageSize:][:testPageSize]
				_, _ = db.source.Read(page)
				change.Put(pgno, page)
				err = emit(pgno, page)
			}
		}
		return change.Checksum() ^ checksumError, err
	})
	if err != nil {
		t.Fatal(err)
	}
	change.Commit()
	db.at = info.Position()
	return file
}

func TestAnImageFollowsAndChecksAChainWithOrWithoutSums(t *testing.T) {
	for _, noSums := range []bool{false, true} {
		file, err := os.Create(filepath.Join(t.TempDir(), "image.db"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		db, image := database{source: rand.NewChaCha8([32]byte{})}, Image{File: file, NoSums: noSums}
		if err := image.Reset(); err != nil {
			t.Fatal(err)
		}
		for _, pageCount := range []uint32{700, 700, 3, writeBehindBytes/testPageSize + 1100, 512, 513} {
			if err := image.Apply(db.change(t, pageCount, 0)); err != nil {
				t.Fatalf("NoSums %t, %d pages: %v", noSums, pageCount, err)
			}
			if got, err := os.ReadFile(file.Name()); err != nil || !bytes.Equal(got, db.data) {
				t.Fatalf("NoSums %t, %d pages: other content, %v", noSums, pageCount, err)
			}
			if (noSums && image.Sums.PageCount() > 0) || (!noSums && image.Sums.Total() != db.sums.Total()) {
				t.Fatalf("NoSums %t, %d pages: the sums come to %+v", noSums, pageCount, image.Sums.Total())
			}
		}
		if err := image.Apply(db.change(t, 513, 1)); !errors.Is(err, batch.ErrDamaged) {
			t.Fatalf("NoSums %t: a file whose pages do not give its checksum: %v", noSums, err)
		}
	}
}
