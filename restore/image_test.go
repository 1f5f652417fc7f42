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

// origin is a database that makes a file for each change.
type origin struct {
	source *rand.ChaCha8
	data   []byte
	sums   batch.Sums
	at     batch.Position
}

const originPageSize = 512

// change resizes the database and rewrites some pages. The file's checksum afterwards is off by lie.
func (o *origin) change(t *testing.T, pageCount uint32, lie ltx.Checksum) *bytes.Buffer {
	o.data = append(o.data, make([]byte, pageCount*originPageSize)...)[:pageCount*originPageSize]
	h := batch.Header{First: o.at.Next, Last: o.at.Next, PageSize: originPageSize, PageCount: pageCount, Pre: o.at.Checksum}
	change, file := o.sums.Begin(pageCount), new(bytes.Buffer)
	info, err := batch.Encode(file, h, "", func(emit batch.PageFunc) (_ ltx.Checksum, err error) {
		for pgno := uint32(1); pgno <= pageCount && err == nil; pgno++ {
			if pgno > o.at.PageCount || o.source.Uint64()%3 == 0 {
				page := o.data[(pgno-1)*originPageSize:][:originPageSize]
				_, _ = o.source.Read(page)
				change.Put(pgno, page)
				err = emit(pgno, page)
			}
		}
		return change.Checksum() ^ lie, err
	})
	if err != nil {
		t.Fatal(err)
	}
	change.Commit()
	o.at = info.Position()
	return file
}

func TestAnImageFollowsAndChecksAChainWithOrWithoutSums(t *testing.T) {
	for _, noSums := range []bool{false, true} {
		file, err := os.Create(filepath.Join(t.TempDir(), "image.db"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		o, image := origin{source: rand.NewChaCha8([32]byte{})}, Image{File: file, NoSums: noSums}
		if err := image.Reset(); err != nil {
			t.Fatal(err)
		}
		for _, pageCount := range []uint32{700, 700, 3, writeBehindBytes/originPageSize + 1100, 512, 513} {
			if err := image.Apply(o.change(t, pageCount, 0)); err != nil {
				t.Fatalf("NoSums %t, %d pages: %v", noSums, pageCount, err)
			}
			if got, err := os.ReadFile(file.Name()); err != nil || !bytes.Equal(got, o.data) {
				t.Fatalf("NoSums %t, %d pages: other content, %v", noSums, pageCount, err)
			}
			if (noSums && image.Sums.PageCount() > 0) || (!noSums && image.Sums.Total() != o.sums.Total()) {
				t.Fatalf("NoSums %t, %d pages: the sums come to %+v", noSums, pageCount, image.Sums.Total())
			}
		}
		if err := image.Apply(o.change(t, 513, 1)); !errors.Is(err, batch.ErrDamaged) {
			t.Fatalf("NoSums %t: a file whose pages do not give its checksum: %v", noSums, err)
		}
	}
}
