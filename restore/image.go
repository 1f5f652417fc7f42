package restore

import (
	"fmt"
	"io"
	"os"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// writeBehindBytes is how many bytes of new pages build up before the kernel is
// asked to start writing them, so that the final sync has little left to wait for.
const writeBehindBytes = 8 << 20

// Image builds a database in a plain file that nothing else has open.
type Image struct {
	File *os.File // nil to check the chain and keep nothing
	// NoSums leaves Sums empty, which halves the memory. The chain is checked just the same.
	NoSums bool
	// Sums has the checksum and hash of each page.
	Sums batch.Sums
	Head batch.Info // the last file applied

	position  batch.Position
	checksums batch.Checksums // in place of Sums
}

var _ Target = (*Image)(nil)

// sumTracker keeps the database's checksum current as pages are set.
type sumTracker interface {
	PageCount() uint32
	Resize(pageCount uint32)
	Set(pgno uint32, sum batch.Sum)
	Total() batch.Sum
}

// Reset implements Target.
func (m *Image) Reset() error {
	*m = Image{File: m.File, NoSums: m.NoSums}
	return m.truncate(0)
}

// Apply implements Target.
func (m *Image) Apply(r io.Reader) error {
	file, err := batch.NewReader(r)
	if err != nil {
		return err
	}
	if err := m.position.Joins(file.Header); err != nil {
		return err
	}
	var sums sumTracker = &m.Sums
	if m.NoSums {
		sums = &m.checksums
	}
	sums.Resize(min(sums.PageCount(), file.PageCount))
	// Only pages past the old end are written back early. A page that is overwritten stays
	// in the cache, so it reaches the disk once however many files change it.
	writebackFrom := int64(m.position.PageCount) * int64(file.PageSize)
	info, err := file.Runs(!m.NoSums && !file.Foreign, func(run batch.Run) error {
		if !file.Foreign {
			if run.First > sums.PageCount()+2 { // one missing page may be the lock page
				return fmt.Errorf("%w: it skips the pages before %d", batch.ErrDamaged, run.First)
			}
			for i, sum := range run.Sums {
				sums.Set(run.First+uint32(i), sum)
			}
		}
		if m.File == nil {
			return nil
		}
		offset := int64(run.First-1) * int64(file.PageSize)
		if offset-writebackFrom >= writeBehindBytes {
			startWriting(m.File, writebackFrom, offset-writebackFrom)
			writebackFrom = offset
		}
		_, err := m.File.WriteAt(run.Pages, offset)
		return err
	})
	if err != nil {
		return err
	}
	if !file.Foreign { // Litestream's files need not record the database's checksum
		if err := info.Verify(sums.Total().CRC, sums.PageCount()); err != nil {
			return err
		}
		sums.Resize(info.PageCount)
	}
	resized := info.PageCount != m.position.PageCount
	m.Head, m.position = info, info.Position()
	if !resized {
		return nil
	}
	return m.truncate(int64(info.PageCount) * int64(info.PageSize))
}

func (m *Image) truncate(size int64) error {
	if m.File == nil {
		return nil
	}
	return m.File.Truncate(size)
}
