package crc

import "golang.org/x/sys/cpu"

// foldBytes is what fold takes in one step: four lanes of 16 bytes.
const foldBytes = 64

var (
	carryless = cpu.X86.HasPCLMULQDQ
	// The factors that move a lane ahead by one step, and by one lane.
	factors = [4]uint64{power(512 + 63), power(512 - 1), power(128 + 63), power(128 - 1)}
)

// power returns x^n. The exponents above are one short, because a carry-less
// product of reflected numbers comes out multiplied by x.
func power(n int) uint64 {
	result := one
	for range n {
		result = result>>1 ^ timesLowTerms(result<<63)
	}
	return result
}

func advance(state uint64, p []byte) uint64 {
	if whole := len(p) &^ (foldBytes - 1); carryless && whole > 0 {
		first, second := fold(state, p[:whole], &factors)
		state, p = timesX64(timesX64(first)^second), p[whole:]
	}
	return advancePortably(state, p)
}

func multiply(a, b uint64) uint64 {
	if !carryless {
		return multiplyPortably(a, b)
	}
	low, high := product(a, b)
	return timesX64(low<<1) ^ (high<<1 | low>>63)
}

// fold reduces p, with state added to its start, to 16 bytes that have the same
// remainder. len(p) is a positive multiple of foldBytes.
//
//go:noescape
func fold(state uint64, p []byte, factors *[4]uint64) (first, second uint64)

// product multiplies without carries.
func product(a, b uint64) (low, high uint64)
