package batch

import (
	"fmt"

	"github.com/cespare/xxhash/v2"
	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/crc"
)

// Sum describes the content of one page, or of a whole database.
//
// LTX's checksum must never decide whether two things are equal. Its polynomial
// is so sparse that a change of three bytes can collide, and it is linear, so the
// same change to two pages cancels in the database's checksum. Hash decides that.
type Sum struct {
	CRC  ltx.Checksum
	Hash uint64
}

// PageSum sums one page. The result is never the zero Sum.
func PageSum(pgno uint32, page []byte) Sum { return sumOf(pgno, page, crc.Update(0, page)) }

func sumOf(pgno uint32, page []byte, pageCRC uint64) Sum {
	var hash xxhash.Digest
	hash.ResetWithSeed(uint64(pgno))
	_, _ = hash.Write(page) // never fails
	return Sum{pageChecksum(pgno, pageCRC, len(page)), hash.Sum64()}
}

// Swap returns a database's total after one page has gone from old to next.
func (s Sum) Swap(old, next Sum) Sum {
	return Sum{ltx.ChecksumFlag | (s.CRC ^ old.CRC ^ next.CRC), s.Hash - old.Hash + next.Hash}
}

// chunkPages lets Sums grow without copying. It is small because each open database has at least one chunk.
const chunkPages = 64

// Sums holds a Sum for each page of a database, so that a batch costs its own
// size and not the database's. The lock page's entry stays zero.
type Sums struct {
	chunks    []*[chunkPages]Sum
	pageCount uint32
	total     Sum
	// staged is how far past the end a Change has written. New pages wait there, so
	// that a first snapshot needs no second copy of the sums.
	staged uint32
}

// PageCount is the size of the database.
func (s *Sums) PageCount() uint32 { return s.pageCount }

// Total sums the whole database.
func (s *Sums) Total() Sum { return s.total.Swap(Sum{}, Sum{}) }

// Get returns a page's sum, or zero past the end.
func (s *Sums) Get(pgno uint32) Sum {
	if pgno > s.pageCount {
		return Sum{}
	}
	return s.chunks[(pgno-1)/chunkPages][(pgno-1)%chunkPages]
}

// Set records a page's sum, growing the database to hold it.
func (s *Sums) Set(pgno uint32, sum Sum) {
	if pgno > s.pageCount {
		s.Resize(pgno)
	}
	entry := s.entry(pgno)
	s.total, *entry = s.total.Swap(*entry, sum), sum
}

// Resize sets the size of the database.
func (s *Sums) Resize(pageCount uint32) {
	s.forgetStaged()
	for ; s.pageCount > pageCount; s.pageCount-- {
		s.Set(s.pageCount, Sum{})
	}
	if pageCount > 0 {
		s.entry(pageCount)
	}
	s.pageCount = pageCount
}

// entry returns the place of a page's sum, and makes room up to it.
func (s *Sums) entry(pgno uint32) *Sum {
	for uint64(len(s.chunks))*chunkPages < uint64(pgno) {
		s.chunks = append(s.chunks, new([chunkPages]Sum))
	}
	return &s.chunks[(pgno-1)/chunkPages][(pgno-1)%chunkPages]
}

// forgetStaged clears the sums that an abandoned Change has left past the end.
func (s *Sums) forgetStaged() {
	for ; s.staged > s.pageCount; s.staged-- {
		*s.entry(s.staged) = Sum{}
	}
	s.staged = 0
}

// Change collects the effect of one batch on Sums, which stay as they are
// until Commit.
type Change struct {
	sums      *Sums
	pageCount uint32
	total     Sum
	pgnos     []uint32
	values    []Sum
	added     uint32 // pages past the old end
}

// Begin starts a change that leaves the database with pageCount pages.
func (s *Sums) Begin(pageCount uint32) *Change {
	s.forgetStaged()
	c := &Change{sums: s, pageCount: pageCount, total: s.Total()}
	for pgno := s.pageCount; pgno > pageCount; pgno-- {
		c.total = c.total.Swap(s.Get(pgno), Sum{})
	}
	return c
}

// Put records a page, at most once, and reports whether it differs from before.
func (c *Change) Put(pgno uint32, page []byte) bool { return c.PutSum(pgno, PageSum(pgno, page)) }

// PutSum is Put for a page whose PageSum is known.
func (c *Change) PutSum(pgno uint32, sum Sum) bool {
	old := c.sums.Get(pgno)
	if sum == old {
		return false
	}
	c.total = c.total.Swap(old, sum)
	if s := c.sums; pgno > s.pageCount {
		*s.entry(pgno), s.staged = sum, max(s.staged, pgno)
		c.added++
	} else {
		c.pgnos, c.values = append(c.pgnos, pgno), append(c.values, sum)
	}
	return true
}

// Skips reports whether taking pgno next would leave a gap past the old end, which
// only a damaged file does. One page may be the lock page.
func (c *Change) Skips(pgno uint32) bool { return uint64(pgno) > uint64(c.sums.pageCount+c.added)+2 }

// Checksum is LTX's checksum of the database after the change.
func (c *Change) Checksum() ltx.Checksum { return c.total.CRC }

// Total is the database's sum after the change.
func (c *Change) Total() Sum { return c.total }

// Empty reports whether the database stays as it is.
func (c *Change) Empty() bool { return len(c.pgnos) == 0 && c.pageCount == c.sums.pageCount }

// Pgnos lists the pages before the old end that differ, in the order of Put.
func (c *Change) Pgnos() []uint32 { return c.pgnos }

// Verify checks that the change gives the database that info describes.
func (c *Change) Verify(info Info) error {
	return info.Verify(c.Checksum(), c.sums.pageCount+c.added)
}

// Verify checks that a database with this checksum, of which so many pages have
// been written, is the one after the batch.
func (i Info) Verify(checksum ltx.Checksum, written uint32) error {
	if i.PageCount > written+1 { // the lock page is never written
		return fmt.Errorf("%w: it grows the database to %d pages but does not hold them", ErrDamaged, i.PageCount)
	}
	if checksum != i.Post {
		return fmt.Errorf("%w: its pages give checksum %s, not the %s that it records", ErrDamaged, checksum, i.Post)
	}
	return nil
}

// Commit applies the change.
func (c *Change) Commit() {
	c.sums.staged = 0
	c.sums.Resize(c.pageCount)
	for i, pgno := range c.pgnos {
		*c.sums.entry(pgno) = c.values[i]
	}
	c.sums.total = c.total
}
