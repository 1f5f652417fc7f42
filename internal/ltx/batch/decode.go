package batch

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/crc"
)

const bufferBytes = 32 << 10

var buffers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, bufferBytes) }}

// Reader decodes one batch from a stream. It needs no closing: no goroutine
// outlasts a call, and its buffers are used again once it has ended or failed.
type Reader struct {
	Header
	source  recordingReader
	in      *bufio.Reader // nil at the end
	current *chunk        // what the caller's goroutine is filling or has been given
	err     error
	post    ltx.Checksum

	// These cover the frames that have been read.
	pgno       uint32
	offset     int64
	index      xxhash.Digest // of the page index that these frames should have
	indexBytes int64
	framesRead bool // all of them

	// These cover the pages that have been expanded.
	fileCRC     uint64
	summedBytes uint64 // how many bytes after the header fileCRC covers
	total       ltx.Checksum
}

// NewReader reads the header of a batch.
func NewReader(r io.Reader) (*Reader, error) {
	b := &Reader{source: recordingReader{r: r}, in: buffers.Get().(*bufio.Reader), offset: ltx.HeaderSize}
	b.in.Reset(&b.source)
	b.index.Reset()
	var header ltx.Header
	head, err := b.take(ltx.HeaderSize)
	if err != nil {
		return nil, b.end(err)
	}
	if err := header.UnmarshalBinary(head); err != nil {
		return nil, b.end(damaged("%w", err))
	}
	if b.Header, err = fromLTX(header); err != nil {
		return nil, b.end(err)
	}
	b.fileCRC, b.current = crc.Update(0, head), newChunk()
	return b, nil
}

// Next returns the next page, valid until the next call. At the end it checks the
// whole file, and returns page number 0. It holds one page at a time.
func (b *Reader) Next() (pgno uint32, page []byte, err error) {
	if b.in == nil {
		return 0, nil, b.err
	}
	c := b.current
	c.reset()
	if err := b.readFrames(c, 1); err != nil {
		return 0, nil, b.end(err)
	} else if b.framesRead {
		return 0, nil, b.end(b.readEnd())
	}
	if err := c.expand(int(b.PageSize), false); err != nil {
		return 0, nil, b.end(err)
	}
	b.account(c)
	return b.pgno, c.pages, nil
}

// Pages hands each page to visit, in ascending order. The pages are not proven
// sound until Pages returns nil. A large file is expanded on several cores.
func (b *Reader) Pages(visit PageFunc) (Info, error) {
	size := int(b.PageSize)
	return b.Runs(false, func(run Run) error {
		for i := range run.Sums {
			if err := visit(run.First+uint32(i), run.Pages[i*size:(i+1)*size:(i+1)*size]); err != nil {
				return err
			}
		}
		return nil
	})
}

// Run is some pages with consecutive numbers. It is valid until its visit returns.
type Run struct {
	First uint32
	Pages []byte
	Sums  []Sum // one for each page
}

// Runs is Pages for a caller that writes pages in bulk, or needs their sums.
// Unless hashed is set, each Sum has only its CRC.
func (b *Reader) Runs(hashed bool, visit func(Run) error) (Info, error) {
	if b.in != nil {
		_ = b.end(b.readRuns(hashed, visit)) // kept in b.err
	}
	if b.err != nil {
		return Info{}, b.err
	}
	return b.Info(), nil
}

func (b *Reader) readRuns(hashed bool, visit func(Run) error) error {
	size := int(b.PageSize)
	deliver := func(c *chunk) error {
		b.account(c)
		return c.eachRun(size, visit)
	}
	var busy pipeline
	defer busy.stop()
	for {
		b.current.reset()
		if err := b.readFrames(b.current, chunkBytes/size); err != nil {
			return err
		} else if b.framesRead {
			break
		}
		busy.start(b.current, func(c *chunk) error { return c.expand(size, hashed) })
		b.current = newChunk()
		if err := busy.makeRoom(deliver); err != nil {
			return err
		}
	}
	if err := b.current.expand(size, hashed); err != nil {
		return err
	}
	if err := busy.drainTo(0, deliver); err != nil {
		return err
	}
	if err := deliver(b.current); err != nil {
		return err
	}
	return b.readEnd()
}

func (c *chunk) eachRun(pageSize int, visit func(Run) error) error {
	for first, end := 0, 1; first < len(c.entries); end++ {
		if end < len(c.entries) && c.entries[end].pgno == c.entries[end-1].pgno+1 {
			continue
		}
		if err := visit(Run{c.entries[first].pgno, c.pages[first*pageSize : end*pageSize], c.sums[first:end]}); err != nil {
			return err
		}
		first = end
	}
	return nil
}

// Info describes a file that has been read to its end.
func (b *Reader) Info() Info { return Info{Header: b.Header, Post: b.post} }

// end gives the buffers back, and makes err the answer to all later calls.
func (b *Reader) end(err error) error {
	b.in.Reset(nil)
	buffers.Put(b.in)
	if b.current != nil {
		b.current.release()
	}
	b.in, b.current, b.err = nil, nil, err
	return err
}

// take returns the next n bytes, at most bufferBytes, valid until the next read.
func (b *Reader) take(n int) ([]byte, error) {
	p, err := b.in.Peek(n)
	if err != nil {
		return nil, b.readError(err)
	}
	_, _ = b.in.Discard(n) // they are in the buffer
	return p, nil
}

// readError tells a failed read from a file that ends too soon.
func (b *Reader) readError(err error) error {
	switch {
	case b.source.err != nil:
		return b.source.err
	case errors.Is(err, io.ErrNoProgress):
		return err
	}
	return damaged("it is cut short")
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrDamaged, fmt.Errorf(format, args...))
}

// recordingReader keeps the source's own error, which a decoder might turn into another.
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
