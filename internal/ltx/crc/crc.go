// Package crc computes CRC-64/ISO, the checksum of LTX. It agrees with hash/crc64,
// is many times faster, and can join the CRCs of two segments without reading them.
// Package batch calls it.
//
// A uint64 here is a polynomial over GF(2) modulo x^64 + x^4 + x^3 + x + 1, reflected:
// bit 63 is x^0 and bit 0 is x^63. So a shift to the right multiplies by x.
package crc

import "encoding/binary"

// Update returns the CRC of the bytes that gave crc, followed by p. Start from 0.
func Update(crc uint64, p []byte) uint64 { return ^advance(^crc, p) }

// Length stands for the length of a segment. It is x to the power of its count of bits.
type Length uint64

// LengthOf prepares to join segments of n bytes. It costs a few multiplications.
func LengthOf(n uint64) Length {
	result, square := one, one>>8
	for ; n > 0; n >>= 1 {
		if n&1 != 0 {
			result = multiply(result, square)
		}
		square = multiply(square, square)
	}
	return Length(result)
}

// Join returns the CRC of two segments in a row, of which the second has length l.
func (l Length) Join(first, second uint64) uint64 { return multiply(first, uint64(l)) ^ second }

const one uint64 = 1 << 63

// timesLowTerms multiplies by x^4 + x^3 + x + 1, which equals x^64, and drops what overflows.
func timesLowTerms(a uint64) uint64 { return a ^ a>>1 ^ a>>3 ^ a>>4 }

// timesX64 folds the overflow in first. It is too short to overflow again.
func timesX64(a uint64) uint64 { return timesLowTerms(a ^ a<<63 ^ a<<61 ^ a<<60) }

// advancePortably needs no table, because the modulus is so sparse.
func advancePortably(state uint64, p []byte) uint64 {
	for ; len(p) >= 8; p = p[8:] {
		state = timesX64(state ^ binary.LittleEndian.Uint64(p))
	}
	for _, b := range p {
		state = state>>8 ^ timesLowTerms((state^uint64(b))<<56)
	}
	return state
}

func multiplyPortably(a, b uint64) (product uint64) {
	for i := range 64 {
		product = product>>1 ^ timesLowTerms(product<<63) ^ a&-(b>>i&1)
	}
	return product
}
