package batch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/cespare/xxhash/v2"
	"github.com/pierrec/lz4/v4"
	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/crc"
)

// readFrames reads frames into c until it holds limit of them, or they end.
func (b *Reader) readFrames(c *chunk, limit int) error {
	for len(c.entries) < limit {
		// Even the end of the frames has this many bytes after its start.
		head, err := b.in.Peek(blockOffset)
		if err != nil {
			return b.readError(err)
		}
		pgno, flags := binary.BigEndian.Uint32(head), binary.BigEndian.Uint16(head[4:])
		size := int64(binary.BigEndian.Uint32(head[ltx.PageHeaderSize:])) + blockOffset
		switch {
		case pgno == 0 && flags == 0:
			b.framesRead = true
			return nil
		case pgno <= b.pgno || pgno > b.PageCount || pgno == ltx.LockPgno(b.PageSize):
			return damaged("page %d is out of place", pgno)
		case flags == 0 && b.Foreign:
			if size, err = b.measureOldFrame(); err != nil {
				return err
			}
		case flags != ltx.PageHeaderFlagSize:
			return damaged("page %d has flags %#x", pgno, flags)
		}
		if size > blockOffset+2*int64(b.PageSize) {
			return damaged("page %d claims %d bytes", pgno, size)
		}

		start := len(c.frames)
		c.frames = extend(c.frames, int(size))
		if _, err := io.ReadFull(b.in, c.frames[start:]); err != nil {
			return b.readError(err)
		}
		c.entries = append(c.entries, entry{pgno: pgno, start: start, end: len(c.frames)})
		var room [maxRecordBytes]byte
		n, _ := b.index.Write(appendIndexRecord(room[:0], pgno, b.offset, int(size))) // never fails
		b.pgno, b.offset, b.indexBytes = pgno, b.offset+size, b.indexBytes+int64(n)
	}
	return nil
}

// measureOldFrame returns the size of the next frame, which holds an LZ4 frame of
// one block. See https://github.com/lz4/lz4/blob/dev/doc/lz4_Frame_format.md.
func (b *Reader) measureOldFrame() (int64, error) {
	const (
		magic              = 0x184d2204
		hasDictionary      = 1 << 0
		hasChecksum        = 1 << 2
		hasContentSize     = 1 << 3
		hasBlockChecksum   = 1 << 4
		storedUncompressed = 1 << 31
		startBytes         = 4 + 3 // the magic number and the shortest descriptor
		endBytes           = 4 + 4 // the end mark and the checksum
	)
	head, err := b.in.Peek(ltx.PageHeaderSize + startBytes + 8 + 4)
	if err != nil {
		return 0, b.readError(err)
	}
	flags, block := head[ltx.PageHeaderSize+4], ltx.PageHeaderSize+startBytes
	if binary.LittleEndian.Uint32(head[ltx.PageHeaderSize:]) != magic || flags&(hasChecksum|hasDictionary) != hasChecksum {
		return 0, damaged("a page is not an LZ4 frame")
	}
	if flags&hasContentSize != 0 {
		block += 8
	}
	size := int64(block) + 4 + int64(binary.LittleEndian.Uint32(head[block:])&^storedUncompressed) + endBytes
	if flags&hasBlockChecksum != 0 {
		size += 4
	}
	return size, nil
}

// headerBytes is how much of a frame comes before its compressed page.
func headerBytes(frame []byte) int {
	if binary.BigEndian.Uint16(frame[4:]) == 0 {
		return ltx.PageHeaderSize
	}
	return blockOffset
}

// expand turns the chunk's frames into pages, and sums them.
func (c *chunk) expand(pageSize int, hashed bool) error {
	c.pages = extend(c.pages, len(c.entries)*pageSize)
	for i := range c.entries {
		e := &c.entries[i]
		frame, page := c.frames[e.start:e.end], c.pages[i*pageSize:(i+1)*pageSize:(i+1)*pageSize]
		if headerBytes(frame) == ltx.PageHeaderSize {
			if !expandOldFrame(frame[ltx.PageHeaderSize:], page) {
				return damaged("the LZ4 frame of page %d does not hold a page", e.pgno)
			}
		} else if n, err := lz4.UncompressBlock(frame[blockOffset:], page); err != nil || n != pageSize {
			return damaged("the LZ4 block of page %d does not hold a page", e.pgno)
		}
		e.crc = crc.Update(0, page)
		if hashed {
			c.sums = append(c.sums, sumOf(e.pgno, page, e.crc))
		} else {
			c.sums = append(c.sums, Sum{CRC: pageChecksum(e.pgno, e.crc, pageSize)})
		}
	}
	return nil
}

func expandOldFrame(frame, page []byte) bool {
	source := bytes.NewReader(frame)
	r := lz4.NewReader(source)
	defer r.Reset(nil) // gives its buffers back
	if _, err := io.ReadFull(r, page); err != nil {
		return false
	}
	n, err := r.Read(make([]byte, 1))
	return n == 0 && errors.Is(err, io.EOF) && source.Len() == 0 && binary.LittleEndian.Uint32(frame[len(frame)-8:]) == 0
}

// account adds the next expanded chunk to the checksums.
func (b *Reader) account(c *chunk) {
	for i, e := range c.entries {
		frame := c.frames[e.start:e.end]
		b.sum(frame[:headerBytes(frame)])
		b.fileCRC, b.summedBytes = joinPage(b.fileCRC, e.crc, int(b.PageSize)), b.summedBytes+uint64(b.PageSize)
		b.total ^= c.sums[i].CRC
	}
}

func (b *Reader) sum(p []byte) {
	b.fileCRC, b.summedBytes = crc.Update(b.fileCRC, p), b.summedBytes+uint64(len(p))
}

// readEnd checks all that follows the last page. The index must be exactly the
// one that describes the frames, since other readers seek by it.
func (b *Reader) readEnd() error {
	noPage, err := b.take(ltx.PageHeaderSize)
	if err != nil {
		return err
	}
	b.sum(noPage)
	var index xxhash.Digest
	index.Reset()
	for left := b.indexBytes; left > 0; left -= bufferBytes {
		records, err := b.take(int(min(left, bufferBytes)))
		if err != nil {
			return err
		}
		b.sum(records)
		_, _ = index.Write(records) // never fails
	}
	end, err := b.take(indexEndBytes + ltx.TrailerSize)
	if err != nil {
		return err
	}
	b.sum(end[:len(end)-ltx.ChecksumSize])
	post := ltx.Checksum(binary.BigEndian.Uint64(end[indexEndBytes:]))
	var room [indexEndBytes]byte
	switch {
	case index.Sum64() != b.index.Sum64() || !bytes.HasPrefix(end, appendIndexEnd(room[:0], b.indexBytes)):
		return damaged("its index does not match its pages")
	case binary.BigEndian.Uint64(end[len(end)-ltx.ChecksumSize:]) != uint64(ltx.ChecksumFlag)|b.fileCRC:
		return damaged("%w", ltx.ErrChecksumMismatch)
	case b.First == 0 && !b.Foreign && post != ltx.ChecksumFlag|b.total:
		return damaged("its pages give checksum %s, not the %s that it records", ltx.ChecksumFlag|b.total, post)
	}
	if _, err := b.in.Peek(1); err == nil {
		return damaged("it goes on after its trailer")
	} else if err != io.EOF {
		return b.readError(err)
	}
	b.post = post
	return nil
}
