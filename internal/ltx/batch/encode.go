package batch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/crc"
)

// PageFunc receives a page. The bytes are valid until it returns.
type PageFunc func(pgno uint32, page []byte) error

// Encode writes one batch to w. pages emits the pages in ascending order and
// returns the checksum of the database afterwards. A very large batch keeps its
// page index in spillDir. The same input always gives the same bytes, and a
// small batch takes one write.
func Encode(w io.Writer, h Header, spillDir string, pages func(emit PageFunc) (ltx.Checksum, error)) (Info, error) {
	return encode(w, h, spillDir, func(e *encoder) (ltx.Checksum, error) {
		return pages(func(pgno uint32, page []byte) error { return e.add(pgno, page, crc.Update(0, page)) })
	})
}

// Encode is the package's Encode for a batch that is still to be summed. It puts each
// offered page in the change, and writes those that differ from before, and those for
// which always returns true.
func (c *Change) Encode(w io.Writer, h Header, spillDir string, always func(pgno uint32) bool,
	pages func(offer PageFunc) error) (Info, error) {
	return encode(w, h, spillDir, func(e *encoder) (ltx.Checksum, error) {
		err := pages(func(pgno uint32, page []byte) error {
			if pageCRC := crc.Update(0, page); c.PutSum(pgno, sumOf(pgno, page, pageCRC)) || always(pgno) {
				return e.add(pgno, page, pageCRC)
			}
			return nil
		})
		return c.Checksum(), err
	})
}

var errEncoded = errors.New("the batch has ended")

type encoder struct {
	Header
	w       io.Writer
	filling *chunk
	busy    pipeline
	pgno    uint32 // of the last page added
	err     error  // once set, the file cannot be completed

	// These cover the chunks that have been accounted for.
	offset  int64
	fileCRC uint64
	index   pageIndex

	firstRecords [64]byte // spares a small batch's index an allocation
}

func encode(w io.Writer, h Header, spillDir string, pages func(*encoder) (ltx.Checksum, error)) (Info, error) {
	head, err := h.marshal()
	if err != nil {
		return Info{}, err
	}
	e := &encoder{Header: h, w: w, filling: newChunk(), fileCRC: crc.Update(0, head[:])}
	defer e.close()
	e.index = pageIndex{spillDir: spillDir, held: e.firstRecords[:0]}
	e.filling.frames = append(e.filling.frames, head[:]...)
	post, err := pages(e)
	if err == nil {
		err = e.finish(post)
	}
	if err != nil {
		return Info{}, err
	}
	return Info{Header: h, Post: post}, nil
}

func (h Header) marshal() (head [ltx.HeaderSize]byte, err error) {
	header := h.LTX()
	if err := header.Validate(); err != nil {
		return head, err
	}
	b, err := header.MarshalBinary()
	copy(head[:], b)
	return head, err
}

func (e *encoder) close() {
	e.busy.stop()
	e.filling.release()
	e.index.close()
	e.filling, e.err = nil, errEncoded
}

func (e *encoder) add(pgno uint32, page []byte, pageCRC uint64) error {
	if e.err == nil {
		e.err = e.admit(pgno, page)
	}
	if e.err == nil && len(e.filling.pages) >= chunkBytes {
		e.busy.start(e.filling, (*chunk).compress)
		e.filling = newChunk()
		e.err = e.busy.makeRoom(e.writeChunk)
	}
	if e.err != nil {
		return e.err
	}
	c := e.filling
	c.entries, c.pages, e.pgno = append(c.entries, entry{pgno: pgno, crc: pageCRC}), append(c.pages, page...), pgno
	return nil
}

func (e *encoder) admit(pgno uint32, page []byte) error {
	lock, next := ltx.LockPgno(e.PageSize), e.pgno+1
	if next == lock {
		next++
	}
	switch {
	case len(page) != int(e.PageSize):
		return fmt.Errorf("page %d has %d bytes, not %d", pgno, len(page), e.PageSize)
	case pgno <= e.pgno || pgno > e.PageCount || pgno == lock:
		return fmt.Errorf("page %d is out of place after page %d of %d", pgno, e.pgno, e.PageCount)
	case e.First == 0 && pgno != next:
		return fmt.Errorf("a snapshot cannot skip page %d", next)
	}
	return nil
}

// compress appends a frame for each page.
func (c *chunk) compress() error {
	for i := range c.entries {
		e, size := &c.entries[i], len(c.pages)/len(c.entries)
		e.start = len(c.frames)
		c.frames = c.matches.compress(extend(c.frames, blockOffset), c.pages[i*size:(i+1)*size])
		e.end = len(c.frames)
		frame := c.frames[e.start:]
		binary.BigEndian.PutUint32(frame, e.pgno)
		binary.BigEndian.PutUint16(frame[4:], ltx.PageHeaderFlagSize)
		binary.BigEndian.PutUint32(frame[ltx.PageHeaderSize:], uint32(len(frame)-blockOffset))
	}
	return nil
}

// account adds the next compressed chunk to the file's checksum and index.
func (e *encoder) account(c *chunk) error {
	for _, page := range c.entries {
		e.fileCRC = joinPage(crc.Update(e.fileCRC, c.frames[page.start:][:blockOffset]), page.crc, int(e.PageSize))
		if err := e.index.add(page.pgno, e.offset+int64(page.start), page.end-page.start); err != nil {
			return err
		}
	}
	e.offset += int64(len(c.frames))
	return nil
}

func (e *encoder) writeChunk(c *chunk) error {
	if err := e.account(c); err != nil {
		return err
	}
	return writeAll(e.w, c.frames)
}

func (e *encoder) finish(post ltx.Checksum) error {
	if e.err != nil {
		return e.err
	}
	if post&ltx.ChecksumFlag == 0 || (e.PageCount == 0 && post != ltx.ChecksumFlag) {
		return fmt.Errorf("%s is not the checksum of a database of %d pages", post, e.PageCount)
	}
	last := e.filling
	if err := errors.Join(last.compress(), e.busy.drainTo(0, e.writeChunk)); err != nil {
		return err
	}
	if err := e.account(last); err != nil {
		return err
	}

	// The index and the trailer are buffered behind the last frames, to share their write.
	appendEnd := func(b []byte) (err error) {
		e.fileCRC = crc.Update(e.fileCRC, b)
		for len(b) > 0 && err == nil {
			n := min(len(b), chunkBytes)
			last.frames, b = append(last.frames, b[:n]...), b[n:]
			if len(last.frames) >= chunkBytes {
				err, last.frames = writeAll(e.w, last.frames), last.frames[:0]
			}
		}
		return err
	}
	var noPage [ltx.PageHeaderSize]byte
	if err := appendEnd(noPage[:]); err != nil {
		return err
	}
	if err := e.index.eachSpilled(appendEnd); err != nil {
		return err
	}
	end := appendIndexEnd(e.index.held, e.index.spilledBytes+int64(len(e.index.held)))
	if err := appendEnd(binary.BigEndian.AppendUint64(end, uint64(post))); err != nil {
		return err
	}
	last.frames = binary.BigEndian.AppendUint64(last.frames, uint64(ltx.ChecksumFlag)|e.fileCRC)
	return writeAll(e.w, last.frames)
}

func writeAll(w io.Writer, b []byte) error {
	n, err := w.Write(b)
	if err == nil && n < len(b) {
		return io.ErrShortWrite
	}
	return err
}
