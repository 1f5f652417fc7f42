package batch

import (
	"encoding/binary"
	"math/bits"
)

// See https://github.com/lz4/lz4/blob/dev/doc/lz4_Block_format.md.
const (
	minMatchBytes    = 4
	lastLiteralBytes = 5  // a block ends with this many literals
	lastMatchBytes   = 12 // and no match starts this close to its end
	longLength       = 15 // in a token: more bytes of length follow

	tableBits = 12
	// The search takes longer steps the longer it has found nothing, so a page that
	// does not compress costs little more than its copy.
	stepShift = 4
	maxStep   = 48
)

// matchTable holds where each hash was last seen. No page is too large for 16 bits.
type matchTable [1 << tableBits]uint16

// slot hashes six bytes: shorter matches save too little for the time that they take.
func slot(word uint64) uint64 { return (word << 16) * 0x9e3779b97f4a7c15 >> (64 - tableBits) }

func load(b []byte, i int) uint64 { return binary.LittleEndian.Uint64(b[i : i+8 : i+8]) }

// compress appends a page to dst as one LZ4 block. The block depends on the page alone.
func (t *matchTable) compress(dst, page []byte) []byte {
	clear(t[:])
	n := len(dst)
	dst = extend(dst, len(page)+len(page)/255+32) // the worst case, and room to copy in words
	lastStart, lastEnd := len(page)-lastMatchBytes, len(page)-lastLiteralBytes
	written := 0 // bytes of the page
	for at := 1; at < lastStart; {
		// Two neighbours are tried from one load. So repeats at any distance can be found.
		word := load(page, at)
		a, b := slot(word), slot(word>>8)
		from, other := int(t[a]), int(t[b])
		t[a], t[b] = uint16(at), uint16(at+1)
		if uint32(load(page, from)) != uint32(word) {
			if uint32(load(page, other)) != uint32(word>>8) {
				at += min(2+(at-written)>>stepShift, maxStep)
				continue
			}
			at, from = at+1, other
		}

		distance, end := at-from, at+minMatchBytes
		for end+8 <= lastEnd {
			if difference := load(page, end) ^ load(page, end-distance); difference != 0 {
				end += bits.TrailingZeros64(difference) / 8
				break
			}
			end += 8
		}
		for at > written && at > distance && page[at-1] == page[at-1-distance] {
			at--
		}

		literals, extra := at-written, end-at-minMatchBytes
		if literals < longLength && written+16 <= len(page) {
			dst[n] = byte(literals<<4 | min(extra, longLength))
			*(*[16]byte)(dst[n+1:]) = [16]byte(page[written:])
			n += 1 + literals
		} else {
			n = putLiterals(dst, n, page[written:at], extra)
		}
		binary.LittleEndian.PutUint16(dst[n:], uint16(distance))
		n += 2
		if extra >= longLength {
			n = putLength(dst, n, extra)
		}
		at, written = end, end
	}
	return dst[:putLiterals(dst, n, page[written:], 0)]
}

// putLiterals writes a token and its literals at n, and returns where they end.
func putLiterals(dst []byte, n int, literals []byte, extraMatchBytes int) int {
	dst[n] = byte(min(len(literals), longLength)<<4 | min(extraMatchBytes, longLength))
	n++
	if len(literals) >= longLength {
		n = putLength(dst, n, len(literals))
	}
	return n + copy(dst[n:], literals)
}

func putLength(dst []byte, n, length int) int {
	for length -= longLength; length >= 255; length -= 255 {
		dst[n] = 255
		n++
	}
	dst[n] = byte(length)
	return n + 1
}
