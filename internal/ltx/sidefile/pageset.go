package sidefile

import (
	"maps"
	"math/bits"
	"slices"
)

// PageSet is a sparse bitmap of page numbers. The zero value is empty.
type PageSet struct{ words map[uint32]uint64 }

// Add adds one page.
func (s *PageSet) Add(pgno uint32) {
	if s.words == nil {
		s.words = map[uint32]uint64{}
	}
	s.words[pgno/64] |= 1 << (pgno % 64)
}

// AddRange adds the pages from first up to and including last.
func (s *PageSet) AddRange(first, last uint32) {
	for pgno := uint64(first); pgno <= uint64(last); pgno++ {
		s.Add(uint32(pgno))
	}
}

// AddAll adds the pages of other.
func (s *PageSet) AddAll(other *PageSet) {
	for pgno := range other.Ascending {
		s.Add(pgno)
	}
}

// Has reports whether the set holds a page.
func (s *PageSet) Has(pgno uint32) bool { return s.words[pgno/64]&(1<<(pgno%64)) != 0 }

// Ascending yields the pages in order.
func (s *PageSet) Ascending(yield func(uint32) bool) {
	for _, index := range slices.Sorted(maps.Keys(s.words)) {
		for word := s.words[index]; word != 0; word &= word - 1 {
			if !yield(index*64 + uint32(bits.TrailingZeros64(word))) {
				return
			}
		}
	}
}

// Count returns the number of pages.
func (s *PageSet) Count() (n int) {
	for _, word := range s.words {
		n += bits.OnesCount64(word)
	}
	return n
}
