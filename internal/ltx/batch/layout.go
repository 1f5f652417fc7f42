package batch

import (
	"encoding/binary"
	"math/bits"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/crc"
)

// An LTX file, with big-endian numbers:
//
//	header   100 bytes
//	frames   for each page: number (4), flags (2), size (4), an LZ4 block
//	         then 6 zero bytes
//	index    for each page, as varints: number, offset of its frame, size of its frame
//	         then a zero byte, and the size of all that (8)
//	trailer  the database's checksum afterwards (8), the file's checksum (8)
//
// The file's checksum covers all before it, with each page in place of its block.
// Early Litestream 0.5 wrote no flags and no size, and an LZ4 frame for the block.
const (
	blockOffset   = ltx.PageHeaderSize + 4 // in a frame
	indexEndBytes = 1 + 8
	// maxRecordBytes bounds one page's part of the index.
	maxRecordBytes = 3 * binary.MaxVarintLen64
)

func appendIndexRecord(b []byte, pgno uint32, offset int64, size int) []byte {
	b = binary.AppendUvarint(b, uint64(pgno))
	b = binary.AppendUvarint(b, uint64(offset))
	return binary.AppendUvarint(b, uint64(size))
}

// appendIndexEnd closes an index whose records take so many bytes.
func appendIndexEnd(b []byte, recordBytes int64) []byte {
	return binary.BigEndian.AppendUint64(append(b, 0), uint64(recordBytes+1))
}

// pageLengths has an entry for each power of two up to the largest page.
var pageLengths = func() (lengths [17]crc.Length) {
	for i := range lengths {
		lengths[i] = crc.LengthOf(1 << i)
	}
	return lengths
}()

// joinPage continues a CRC over a page, given the CRC of the page alone. That is how one
// pass over a page serves both its own checksum and the file's.
func joinPage(before, pageCRC uint64, size int) uint64 {
	if i := bits.TrailingZeros(uint(size)); i < len(pageLengths) && size == 1<<i {
		return pageLengths[i].Join(before, pageCRC)
	}
	return crc.LengthOf(uint64(size)).Join(before, pageCRC)
}

// pageChecksum is LTX's checksum of a page, which covers its number too.
func pageChecksum(pgno uint32, pageCRC uint64, size int) ltx.Checksum {
	var number [4]byte
	binary.BigEndian.PutUint32(number[:], pgno)
	return ltx.ChecksumFlag | ltx.Checksum(joinPage(crc.Update(0, number[:]), pageCRC, size))
}
