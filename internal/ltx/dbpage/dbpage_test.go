package dbpage

import (
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

const testPageSize = 512

func newHeader(changeCounter, validFor, schemaCookie uint32) Header {
	h := make(Header, HeaderBytes)
	binary.BigEndian.PutUint16(h[pageSizeOffset:], testPageSize)
	binary.BigEndian.PutUint32(h[changeCounterOffset:], changeCounter)
	binary.BigEndian.PutUint32(h[validForOffset:], validFor)
	binary.BigEndian.PutUint32(h[schemaCookieOffset:], schemaCookie)
	return h
}

func TestSucceedPassesBothHistories(t *testing.T) {
	h := newHeader(3, 3, 20)
	h.Succeed(newHeader(10, 10, 5))
	require.Equal(t, "the counters", [3]uint32{h.ChangeCounter(), h.number(validForOffset), h.number(schemaCookieOffset)}, [3]uint32{11, 11, 21})
	require.Equal(t, "WAL mode", h.InWALMode(), true)

	h = newHeader(3, 2, 1)
	h.Succeed(newHeader(1, 1, 1))
	require.Equal(t, "whether a stale count of pages has become valid", h.number(validForOffset) == h.ChangeCounter(), false)
}

// leafWith returns a table's leaf that holds one row of text, at offset.
func leafWith(text string, offset int) []byte {
	page := make([]byte, testPageSize)
	page[0], page[4] = tableLeaf, 1
	binary.BigEndian.PutUint16(page[leafHeaderBytes:], uint16(offset))
	copy(page[offset:], append([]byte{byte(2 + len(text)), 1, 2, byte(13 + 2*len(text))}, text...))
	return page
}

func TestSampleFindsRowsWhereverTheyHaveMoved(t *testing.T) {
	for _, c := range []struct {
		rows, inHistory int
		want            bool
	}{{4, 3, true}, {4, 2, false}, {3 * maxSampled, 3 * maxSampled * 8 / 10, true}, {3 * maxSampled, 3 * maxSampled * 7 / 10, false}} {
		s := NewSample(newHeader(0, 0, 0))
		for i := range c.rows {
			s.Add(2, leafWith(fmt.Sprint(i), 400))
		}
		for i := range c.inHistory {
			s.Match(9, leafWith(fmt.Sprint(i), 300))
			s.Match(9, leafWith("0", 300)) // a row counts once, however many versions of a page hold it
		}
		require.Equal(t, fmt.Sprintf("%d of %d rows", c.inHistory, c.rows), s.MostlyFound(), c.want)
		require.Equal(t, "whether the sample is within its bound", len(s.kinds[tableRow].cells) <= maxSampled, true)
	}
}

func FuzzAPageMatchesItself(f *testing.F) {
	f.Add(leafWith("row", 400), byte(0), false)
	f.Add([]byte{indexLeaf, 0, 0, 0xff, 0xff, 0, 0, 0, 0, 10, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, byte(255), false)
	f.Add([]byte{tableLeaf, 0, 0, 0, 1, 0, 0, 0, 0, 110, 9, 1, 6, 0x7f, 0x7f, 0x7f, 1, 0x7f}, byte(0), true)
	f.Fuzz(func(t *testing.T, content []byte, reserved byte, first bool) {
		header, page, pgno := newHeader(0, 0, 0), make([]byte, testPageSize), uint32(2)
		header[reservedOffset] = reserved
		if first {
			pgno, content = 1, append(header, content...)
		}
		copy(page, content)
		s := NewSample(header)
		s.Add(pgno, page)
		s.Match(pgno, page)
		require.Equal(t, "whether the rows are found", s.MostlyFound(), true)
	})
}
