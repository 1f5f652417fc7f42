package crc

import (
	"hash/crc64"
	"math/rand/v2"
	"testing"
)

var table = crc64.MakeTable(crc64.ISO)

// compare checks both paths, and a join at cut, against the standard library.
func compare(t *testing.T, start uint64, p []byte, cut int) {
	t.Helper()
	want := crc64.Update(start, table, p)
	first, second, length := Update(start, p[:cut]), Update(0, p[cut:]), LengthOf(uint64(len(p)-cut))
	for name, got := range map[string]uint64{
		"Update":            Update(start, p),
		"the portable path": ^advancePortably(^start, p),
		"Join":              length.Join(first, second),
		"the portable join": multiplyPortably(first, uint64(length)) ^ second,
	} {
		if got != want {
			t.Fatalf("%s of %d bytes from %#x, cut at %d: got %#x, want %#x", name, len(p), start, cut, got, want)
		}
	}
}

func TestEveryLengthAndAlignmentAgreesWithTheStandardLibrary(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random, data := rand.New(source), make([]byte, 1<<17)
	_, _ = source.Read(data)
	for length := range 600 {
		for offset := range 17 {
			compare(t, random.Uint64(), data[offset:offset+length], random.IntN(length+1))
		}
	}
	for length := 512; length <= len(data); length *= 2 {
		compare(t, 0, data[:length], 4)
	}
}

func FuzzUpdate(f *testing.F) {
	f.Add(uint64(0), []byte("123456789"), uint(4))
	f.Add(^uint64(0), make([]byte, 200), uint(70))
	f.Fuzz(func(t *testing.T, start uint64, p []byte, cut uint) {
		compare(t, start, p, int(cut%uint(len(p)+1)))
	})
}

func BenchmarkPage(b *testing.B) {
	page := make([]byte, 4096)
	for name, sum := range map[string]func(uint64, []byte) uint64{
		"best": Update, "portable": advancePortably,
		"standard": func(crc uint64, p []byte) uint64 { return crc64.Update(crc, table, p) },
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(page)))
			for crc := uint64(0); b.Loop(); {
				crc = sum(crc, page)
			}
		})
	}
}
