package dbpage

import (
	"maps"

	"github.com/cespare/xxhash/v2"
)

// maxSampled bounds the cells of each kind that a Sample remembers.
const maxSampled = 1 << 15

// Sample tells whether a file is some state of another database, by how many of the file's rows
// occur anywhere in that database's history. Rows are compared, and not pages, because a state
// between two batches has pages that no batch holds, and a VACUUM moves every row.
type Sample struct {
	pageSize, usable int
	kinds            [cellKinds]sampled
}

// sampled is an even share of the cells of one kind: those whose hash has no bit of mask.
type sampled struct {
	mask  uint64
	cells map[uint64]bool // true once found
	found int
}

// NewSample returns an empty sample of the database with the given header.
func NewSample(h Header) *Sample {
	s := &Sample{pageSize: int(h.PageSize()), usable: int(h.PageSize()) - int(h[reservedOffset])}
	for i := range s.kinds {
		s.kinds[i].cells = map[uint64]bool{}
	}
	return s
}

// Add takes in a page of the file. Every Add comes before the first Match.
func (s *Sample) Add(pgno uint32, page []byte) {
	eachCell(pgno, page, s.usable, func(kind cellKind, content []byte) {
		k := &s.kinds[kind]
		if hash := xxhash.Sum64(content); hash&k.mask == 0 {
			k.cells[hash] = false
		}
		if len(k.cells) > maxSampled {
			k.mask = k.mask<<1 | 1
			maps.DeleteFunc(k.cells, func(hash uint64, _ bool) bool { return hash&k.mask != 0 })
		}
	})
}

// Match takes in a page from any point of the other database's history.
func (s *Sample) Match(pgno uint32, page []byte) {
	if len(page) != s.pageSize {
		return
	}
	eachCell(pgno, page, s.usable, func(kind cellKind, content []byte) {
		k, hash := &s.kinds[kind], xxhash.Sum64(content)
		if found, ok := k.cells[hash]; ok && !found {
			k.cells[hash] = true
			k.found++
		}
	})
}

// MostlyFound reports whether Match has seen three quarters of the file's rows, and of its index
// entries. The rest may be rows that changed again within a batch, or that were never shipped.
// A schema counts only in a file that has nothing else, since all files of an application share it.
func (s *Sample) MostlyFound() bool {
	mostly := func(kind cellKind) bool { return 4*s.kinds[kind].found >= 3*len(s.kinds[kind].cells) }
	if len(s.kinds[tableRow].cells)+len(s.kinds[indexEntry].cells) == 0 {
		return mostly(definition)
	}
	return mostly(tableRow) && mostly(indexEntry)
}

// AnyFound reports whether Match has seen any row or definition of the file.
func (s *Sample) AnyFound() bool {
	return s.kinds[tableRow].found+s.kinds[indexEntry].found+s.kinds[definition].found > 0
}
