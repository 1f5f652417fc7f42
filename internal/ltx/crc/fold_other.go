//go:build !amd64

package crc

func advance(state uint64, p []byte) uint64 { return advancePortably(state, p) }

func multiply(a, b uint64) uint64 { return multiplyPortably(a, b) }
