package remote

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/pierrec/lz4/v4"
	"github.com/superfly/ltx"
)

// decodeFrame fills page from the frame that an index gave for pgno. Unlike
// ltx.DecodePageData it never expands more than one page.
func decodeFrame(frame []byte, pgno uint32, page []byte) error {
	if len(frame) < minFrameBytes || binary.BigEndian.Uint32(frame) != pgno {
		return damaged("page %d is not where its index says", pgno)
	}
	flags, body := binary.BigEndian.Uint16(frame[4:]), frame[ltx.PageHeaderSize:]
	whole := false
	switch {
	case flags == 0: // an LZ4 frame, as early Litestream 0.5 wrote
		r := lz4.NewReader(bytes.NewReader(body))
		if _, err := io.ReadFull(r, page); err == nil {
			n, err := r.Read(make([]byte, 1))
			whole = n == 0 && errors.Is(err, io.EOF)
		}
	case flags == ltx.PageHeaderFlagSize && int64(binary.BigEndian.Uint32(body)) == int64(len(body)-4):
		n, err := lz4.UncompressBlock(body[4:], page)
		whole = err == nil && n == len(page)
	}
	if !whole {
		return damaged("page %d does not expand to %d bytes", pgno, len(page))
	}
	return nil
}
