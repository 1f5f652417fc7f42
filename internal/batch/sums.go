package batch

import (
	"encoding/binary"
	"fmt"
	"hash/crc64"

	"github.com/superfly/ltx"
)

var crcTable = crc64.MakeTable(crc64.ISO)

// PageSum is LTX's checksum of one page. It is never 0.
func PageSum(pgno uint32, page []byte) ltx.Checksum {
	var number [4]byte
	binary.BigEndian.PutUint32(number[:], pgno)
	return ltx.ChecksumFlag | ltx.Checksum(crc64.Update(crc64.Update(0, crcTable, number[:]), crcTable, page))
}

// Sums holds a checksum for each page of a database, so that a batch costs its
// own size and not the database's. The lock page's entry stays 0.
type Sums struct {
	pages []ltx.Checksum
	xor   ltx.Checksum
}

// PageCount is the size of the database.
func (s *Sums) PageCount() uint32 { return uint32(len(s.pages)) }

// Checksum is LTX's checksum of the whole database.
func (s *Sums) Checksum() ltx.Checksum { return ltx.ChecksumFlag | s.xor }

// Get returns a page's checksum, or 0 past the end.
func (s *Sums) Get(pgno uint32) ltx.Checksum {
	if pgno > s.PageCount() {
		return 0
	}
	return s.pages[pgno-1]
}

// Set records a page's checksum, growing the database to hold it.
func (s *Sums) Set(pgno uint32, sum ltx.Checksum) {
	if pgno > s.PageCount() {
		s.Resize(pgno)
	}
	s.xor ^= s.pages[pgno-1] ^ sum
	s.pages[pgno-1] = sum
}

// Resize sets the size of the database.
func (s *Sums) Resize(pageCount uint32) {
	for s.PageCount() > pageCount {
		s.Set(s.PageCount(), 0)
		s.pages = s.pages[:len(s.pages)-1]
	}
	s.pages = append(s.pages, make([]ltx.Checksum, pageCount-s.PageCount())...)
}

// Change collects the effect of one batch on Sums, which stay as they are
// until Commit.
type Change struct {
	sums      *Sums
	pageCount uint32
	xor       ltx.Checksum
	pgnos     []uint32
	values    []ltx.Checksum
	added     uint32 // pages past the old end
}

// Begin starts a change that leaves the database with pageCount pages.
func (s *Sums) Begin(pageCount uint32) *Change {
	c := &Change{sums: s, pageCount: pageCount, xor: s.xor}
	for pgno := s.PageCount(); pgno > pageCount; pgno-- {
		c.xor ^= s.Get(pgno)
	}
	return c
}

// Put records a page, at most once, and reports whether it differs from before.
func (c *Change) Put(pgno uint32, page []byte) bool {
	sum, old := PageSum(pgno, page), c.sums.Get(pgno)
	if sum == old {
		return false
	}
	if pgno > c.sums.PageCount() {
		c.added++
	}
	c.xor ^= old ^ sum
	c.pgnos, c.values = append(c.pgnos, pgno), append(c.values, sum)
	return true
}

// Checksum is the checksum of the database after the change.
func (c *Change) Checksum() ltx.Checksum { return ltx.ChecksumFlag | c.xor }

// Pgnos lists the pages that differ, in the order of Put.
func (c *Change) Pgnos() []uint32 { return c.pgnos }

// Verify checks that the change gives the database that info describes.
func (c *Change) Verify(info Info) error {
	// One page may be absent from the growth: the lock page.
	if before := c.sums.PageCount(); c.pageCount > before && c.pageCount-before > c.added+1 {
		return fmt.Errorf("%w: it grows the database to %d pages but does not hold them", ErrDamaged, c.pageCount)
	}
	if c.Checksum() != info.Post {
		return fmt.Errorf("%w: its pages give checksum %s, not the %s that it records", ErrDamaged, c.Checksum(), info.Post)
	}
	return nil
}

// Commit applies the change.
func (c *Change) Commit() {
	c.sums.Resize(c.pageCount)
	for i, pgno := range c.pgnos {
		c.sums.Set(pgno, c.values[i])
	}
}
