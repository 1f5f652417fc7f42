package batch

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/superfly/ltx"
)

const bufferBytes = 32 << 10

// PageFunc receives a page. The bytes are valid until it returns.
type PageFunc func(pgno uint32, page []byte) error

// Encode writes one batch to w. pages emits the pages in ascending order and
// returns the checksum of the database afterwards. A very large batch keeps its
// page index in spillDir.
func Encode(w io.Writer, h Header, spillDir string, pages func(emit PageFunc) (ltx.Checksum, error)) (Info, error) {
	buffered := bufio.NewWriterSize(w, bufferBytes)
	enc, err := ltx.NewEncoder(buffered)
	if err != nil {
		return Info{}, err
	}
	defer func() { _ = enc.Cleanup() }()
	enc.SetSpillDir(spillDir)
	if err := enc.EncodeHeader(h.LTX()); err != nil {
		return Info{}, err
	}
	post, err := pages(func(pgno uint32, page []byte) error {
		return enc.EncodePage(ltx.PageHeader{Pgno: pgno}, page)
	})
	if err != nil {
		return Info{}, err
	}
	enc.SetPostApplyChecksum(post)
	if err := enc.Close(); err != nil {
		return Info{}, err
	}
	return Info{Header: h, Post: post}, buffered.Flush()
}

// Reader decodes one batch from a stream.
type Reader struct {
	Header
	source *recordingReader
	buf    *bufio.Reader
	dec    *ltx.Decoder
	page   []byte
	pgno   uint32
}

// NewReader reads the header of a batch.
func NewReader(r io.Reader) (*Reader, error) {
	b := &Reader{source: &recordingReader{r: r}}
	b.buf = bufio.NewReaderSize(b.source, bufferBytes)
	b.dec = ltx.NewDecoder(b.buf)
	b.dec.SetRetainPageIndex(false)
	if err := b.dec.DecodeHeader(); err != nil {
		return nil, b.blame(err)
	}
	var err error
	b.Header, err = fromLTX(b.dec.Header())
	return b, err
}

// Pages hands each page to visit, in ascending order. The pages are not proven
// sound until Pages returns nil.
func (b *Reader) Pages(visit PageFunc) (Info, error) {
	for {
		pgno, page, err := b.Next()
		if err == nil && pgno == 0 {
			return b.Info(), nil
		} else if err == nil {
			err = visit(pgno, page)
		}
		if err != nil {
			return Info{}, err
		}
	}
}

// Next returns the next page, valid until the next call. At the end it checks the
// whole file, and returns page number 0.
func (b *Reader) Next() (pgno uint32, page []byte, err error) {
	if b.page == nil {
		b.page = make([]byte, b.PageSize)
	}
	var header ltx.PageHeader
	if err = b.checkNextSize(); err == nil {
		err = b.dec.DecodePage(&header, b.page)
	}
	switch {
	case errors.Is(err, io.EOF):
		header.Pgno, err = 0, b.dec.Close()
	case err == nil && (header.Pgno <= b.pgno || header.Pgno > b.PageCount || header.Pgno == ltx.LockPgno(b.PageSize)):
		err = fmt.Errorf("page %d is out of place", header.Pgno)
	}
	if err != nil {
		return 0, nil, b.blame(err)
	}
	b.pgno = header.Pgno
	return b.pgno, b.page, nil
}

// Info describes a file that has been read to its end.
func (b *Reader) Info() Info { return Info{Header: b.Header, Post: b.dec.Trailer().PostApplyChecksum} }

// checkNextSize refuses a page that lies about its compressed size, which the
// decoder would allocate unchecked.
func (b *Reader) checkNextSize() error {
	next, err := b.buf.Peek(ltx.PageHeaderSize + 4)
	if err != nil {
		return io.ErrUnexpectedEOF
	}
	if binary.BigEndian.Uint32(next) == 0 {
		return nil
	}
	flags, size := binary.BigEndian.Uint16(next[4:]), binary.BigEndian.Uint32(next[ltx.PageHeaderSize:])
	if b.Foreign && flags == 0 {
		return nil // an LZ4 frame, as early Litestream 0.5 wrote
	}
	if flags != ltx.PageHeaderFlagSize || size > 2*b.PageSize {
		return fmt.Errorf("a page has flags %#x and claims %d bytes", flags, size)
	}
	return nil
}

// blame tells a failed read from a bad file.
func (b *Reader) blame(err error) error {
	if b.source.err != nil {
		return b.source.err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

type recordingReader struct {
	r   io.Reader
	err error
}

func (r *recordingReader) Read(p []byte) (int, error) {
	n, err := r.r.Read(p)
	if err != nil && err != io.EOF {
		r.err = err
	}
	return n, err
}

// Restamp copies a batch, naming epoch as the leader that ships it.
func Restamp(w io.Writer, r io.Reader, epoch uint64, fence bool, spillDir string) (Info, error) {
	source, err := NewReader(r)
	if err != nil {
		return Info{}, err
	}
	h := source.Header
	h.Epoch, h.Fence = epoch, fence
	return Encode(w, h, spillDir, func(emit PageFunc) (ltx.Checksum, error) {
		info, err := source.Pages(emit)
		return info.Post, err
	})
}
