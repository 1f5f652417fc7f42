package capture

import (
	"maps"
	"math/bits"
	"slices"
)

// pageSet is a sparse bitmap of page numbers.
type pageSet struct{ words map[uint32]uint64 }

func (s *pageSet) add(pgno uint32) {
	if s.words == nil {
		s.words = map[uint32]uint64{}
	}
	s.words[pgno/64] |= 1 << (pgno % 64)
}

func (s *pageSet) addRange(first, last uint32) {
	for pgno := uint64(first); pgno <= uint64(last); pgno++ {
		s.add(uint32(pgno))
	}
}

func (s *pageSet) has(pgno uint32) bool { return s.words[pgno/64]&(1<<(pgno%64)) != 0 }

func (s *pageSet) ascending(yield func(uint32) bool) {
	for _, index := range slices.Sorted(maps.Keys(s.words)) {
		for word := s.words[index]; word != 0; word &= word - 1 {
			if !yield(index*64 + uint32(bits.TrailingZeros64(word))) {
				return
			}
		}
	}
}

func (s *pageSet) addAll(other *pageSet) {
	for pgno := range other.ascending {
		s.add(pgno)
	}
}

func (s *pageSet) count() (n int) {
	for _, word := range s.words {
		n += bits.OnesCount64(word)
	}
	return n
}
