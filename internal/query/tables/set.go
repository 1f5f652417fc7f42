package tables

import (
	"iter"
	"math/bits"
)

// Set is a set of page numbers, at one bit for each up to the highest.
type Set struct {
	words []uint64
	count int
}

// Add puts pgno in the set.
func (s *Set) Add(pgno uint32) {
	if short := int(pgno/64) + 1 - len(s.words); short > 0 {
		s.words = append(s.words, make([]uint64, short)...)
	}
	if !s.has(pgno) {
		s.words[pgno/64] |= 1 << (pgno % 64)
		s.count++
	}
}

func (s *Set) has(pgno uint32) bool {
	return int(pgno/64) < len(s.words) && s.words[pgno/64]&(1<<(pgno%64)) != 0
}

// take removes pgno, and reports whether it was there.
func (s *Set) take(pgno uint32) bool {
	if !s.has(pgno) {
		return false
	}
	s.words[pgno/64] &^= 1 << (pgno % 64)
	s.count--
	return true
}

func (s *Set) all() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for i, word := range s.words {
			for ; word != 0; word &= word - 1 {
				if !yield(uint32(64*i + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
