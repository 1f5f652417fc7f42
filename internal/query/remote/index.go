package remote

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

const (
	// footerBytes is what follows the entries: a zero, their length and the trailer.
	footerBytes = 1 + 8 + ltx.TrailerSize

	minEntryBytes = 3
	maxEntryBytes = 3 * binary.MaxVarintLen64
	minFrameBytes = ltx.PageHeaderSize + 4 + 1

	// blockBytes is how much of an index is read at once. The last block also takes
	// the remainder, so that none is too short for parseBlock to find where an entry starts.
	blockBytes = 16 << 10
)

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", batch.ErrDamaged, fmt.Sprintf(format, args...))
}

// index says where a file's page index lies, and what it may hold.
type index struct {
	start, end          int64 // of the entries, in the file
	pageSize, pageCount uint32
}

// locateIndex reads the last footerBytes of a file.
func locateIndex(h batch.Header, fileBytes int64, footer []byte) (index, error) {
	x := index{end: fileBytes - footerBytes, pageSize: h.PageSize, pageCount: h.PageCount}
	room := x.end - ltx.HeaderSize - ltx.PageHeaderSize
	if len(footer) != footerBytes || room < 0 {
		return index{}, damaged("it is cut short")
	}
	length := binary.BigEndian.Uint64(footer[1:]) // counts the zero
	if footer[0] != 0 || length == 0 || length-1 > uint64(min(room, int64(h.PageCount)*maxEntryBytes)) {
		return index{}, damaged("its page index claims %d bytes, in a file of %d", length, fileBytes)
	}
	x.start = x.end - int64(length-1)
	if x.framesEnd()-ltx.HeaderSize > x.maxPages()*x.maxFrameBytes() {
		return index{}, damaged("its page index of %d bytes is too short for a file of %d", length, fileBytes)
	}
	return x, nil
}

func (x index) framesEnd() int64     { return x.start - ltx.PageHeaderSize }
func (x index) maxPages() int64      { return (x.end - x.start) / minEntryBytes }
func (x index) maxFrameBytes() int64 { return 2 * int64(x.pageSize) }
func (x index) blocks() int64        { return max(1, (x.end-x.start)/blockBytes) }

// span returns the bytes of the file that parseBlock needs for block n. They overlap
// the next block by more than an entry, so that every gap between two neighbouring
// entries lies inside some block.
func (x index) span(n int64) (offset, length int64) {
	offset = x.start + n*blockBytes
	if n == x.blocks()-1 {
		return offset, x.end - offset
	}
	return offset, blockBytes + 3*maxEntryBytes
}

// block is a run of neighbouring entries of an index.
type block struct {
	pgnos []uint32 // ascending
	base  int64    // where the first frame starts
	ends  []uint32 // of each frame, from base
}

func (b *block) bytes() int { return 4 * (cap(b.pgnos) + cap(b.ends)) }

// offset returns where frame i starts, which is also where frame i-1 ends.
func (b *block) offset(i int) int64 {
	if i == 0 {
		return b.base
	}
	return b.base + int64(b.ends[i-1])
}

// parseBlock reads the span of block n, which may begin and end inside an entry.
//
// The end of a varint shows in its last byte, but nothing marks which of three begins
// an entry. Only one choice can make each frame start where the one before it ends:
// over a block's thousand entries and more, the others need frames of impossible size.
func (x index) parseBlock(n int64, data []byte) (*block, error) {
	if n == 0 {
		return x.parseEntries(n, data)
	}
	var err error
	for range 3 {
		for len(data) > 0 && data[0] >= 0x80 {
			data = data[1:]
		}
		data = data[min(1, len(data)):]
		var b *block
		b, err = x.parseEntries(n, data)
		if err == nil {
			return b, nil
		}
	}
	return nil, err
}

func (x index) parseEntries(n int64, data []byte) (*block, error) {
	isLast := n == x.blocks()-1
	b := &block{base: ltx.HeaderSize}
	var previous uint64
	for len(data) > 0 {
		pgno, offset, size, rest, ok := cutEntry(data)
		if !ok && !isLast && len(data) < maxEntryBytes {
			break
		}
		if n > 0 && previous == 0 && offset > ltx.HeaderSize && offset < uint64(x.framesEnd()) {
			b.base = int64(offset)
		}
		at := b.offset(len(b.ends))
		if !ok || pgno <= previous || pgno > uint64(x.pageCount) || pgno == uint64(ltx.LockPgno(x.pageSize)) ||
			offset != uint64(at) || size < minFrameBytes || size > uint64(min(x.maxFrameBytes(), x.framesEnd()-at)) ||
			at-b.base+int64(size) > math.MaxUint32 {
			return nil, damaged("block %d of its page index has an entry out of place", n)
		}
		b.pgnos, b.ends = append(b.pgnos, uint32(pgno)), append(b.ends, uint32(at-b.base+int64(size)))
		previous, data = pgno, rest
	}
	if (isLast && b.offset(len(b.ends)) != x.framesEnd()) || (len(b.ends) == 0 && x.end > x.start) {
		return nil, damaged("its page index does not end where its pages do")
	}
	return b, nil
}

func cutEntry(data []byte) (pgno, offset, size uint64, rest []byte, ok bool) {
	var fields [3]uint64
	for i := range fields {
		value, n := binary.Uvarint(data)
		if n <= 0 {
			return 0, 0, 0, nil, false
		}
		fields[i], data = value, data[n:]
	}
	return fields[0], fields[1], fields[2], data, true
}

// search returns the block that holds pgno, or would if the file had that page.
func (x index) search(pgno uint32, load func(n int64) (*block, error)) (*block, error) {
	low, high := int64(0), x.blocks()-1
	lowPgno, highPgno := int64(1), int64(x.pageCount)
	for probe := 0; low <= high; probe++ {
		n := (low + high) / 2
		// A snapshot's pages are evenly spread, so a guess by proportion mostly hits.
		// Halving after that bounds the search in any other file.
		if probe < 3 && lowPgno <= int64(pgno) && int64(pgno) <= highPgno {
			n = low + (high-low+1)*(int64(pgno)-lowPgno)/(highPgno-lowPgno+1)
		}
		b, err := load(n)
		switch {
		case err != nil:
			return nil, err
		case n > 0 && pgno < b.pgnos[0]:
			high, highPgno = n-1, int64(b.pgnos[0])
		case n < x.blocks()-1 && pgno > b.pgnos[len(b.pgnos)-1]:
			low, lowPgno = n+1, int64(b.pgnos[len(b.pgnos)-1])
		default:
			return b, nil
		}
	}
	return nil, damaged("the blocks of its page index disagree about page %d", pgno)
}
