package batch

import "github.com/superfly/ltx"

// Checksums is Sums without the hashes, in half the memory. It can prove that files
// chain, and never that two things are equal. Its methods are those of Sums.
type Checksums struct {
	chunks    []*[chunkPages]ltx.Checksum
	pageCount uint32
	total     ltx.Checksum
}

// PageCount is the size of the database.
func (s *Checksums) PageCount() uint32 { return s.pageCount }

// Total has the database's checksum, and no hash.
func (s *Checksums) Total() Sum { return Sum{CRC: ltx.ChecksumFlag | s.total} }

// Set records a page's checksum, growing the database to hold it.
func (s *Checksums) Set(pgno uint32, sum Sum) {
	if pgno > s.pageCount {
		s.Resize(pgno)
	}
	entry := &s.chunks[(pgno-1)/chunkPages][(pgno-1)%chunkPages]
	s.total, *entry = s.total^*entry^sum.CRC, sum.CRC
}

// Resize sets the size of the database.
func (s *Checksums) Resize(pageCount uint32) {
	for ; s.pageCount > pageCount; s.pageCount-- {
		s.Set(s.pageCount, Sum{})
	}
	for uint64(len(s.chunks))*chunkPages < uint64(pageCount) {
		s.chunks = append(s.chunks, new([chunkPages]ltx.Checksum))
	}
	s.pageCount = pageCount
}
