package rollback

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/dbpage"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/restore"
)

// images are the two states of a log that a rollback goes between, in files with no name.
type images struct {
	log          *ltxlog.Log
	past, newest restore.Image
	encoded      *os.File // the batch or snapshot that is being sent
}

func newImages(log *ltxlog.Log) (*images, error) {
	m := &images{log: log}
	for _, file := range []**os.File{&m.past.File, &m.newest.File, &m.encoded} {
		var err error
		*file, err = durable.Scratch("")
		if err != nil {
			m.close()
			return nil, fmt.Errorf("make a scratch file (TMPDIR picks the directory): %w", err)
		}
	}
	return m, nil
}

func (m *images) close() {
	for _, file := range []*os.File{m.past.File, m.newest.File, m.encoded} {
		_ = file.Close() // nothing in them is kept
	}
}

// catchUp brings the newest image to head, by the batches since if the log still has them.
func (m *images) catchUp(ctx context.Context, head batch.Info) error {
	files, err := m.log.From(ctx, m.newest.Head.Last+1, 0)
	if err == nil {
		files, err = restore.Chain(m.log, files, m.newest.Head.Last+1, head.Last)
	}
	if err == nil {
		err = m.log.Fetch(ctx, files, m.newest.Apply)
	}
	if err != nil || m.newest.Head.Post != head.Post {
		return restore.ReplayTo(ctx, m.log, restore.Goal{TXID: head.TXID(), Strict: true}, &m.newest, nil)
	}
	return nil
}

// encodeRollback writes the pages by which the past image differs from the newest.
func (m *images) encodeRollback(header batch.Header) (batch.Info, *io.SectionReader, error) {
	if m.newest.Head.Post != header.Pre {
		return batch.Info{}, nil, errors.New("the head of the log cannot be restored: see `walrust verify`")
	}
	previous := make(dbpage.Header, dbpage.HeaderBytes)
	if _, err := m.newest.File.ReadAt(previous, 0); err != nil {
		return batch.Info{}, nil, err
	}
	header.PageCount = m.past.Head.PageCount
	return m.encode(func(w io.Writer) (batch.Info, error) {
		never := func(uint32) bool { return false }
		return m.newest.Sums.Begin(header.PageCount).Encode(w, header, "", never, func(offer batch.PageFunc) error {
			return eachPage(&m.past, func(pgno uint32, page []byte) error {
				if pgno == 1 {
					dbpage.Header(page).Succeed(previous)
				}
				return offer(pgno, page)
			})
		})
	})
}

// putSnapshot makes the newest image a restore point at least until the log's next snapshot. As a
// batch alone it would soon be merged with the rollback, which could then not be undone exactly.
func (m *images) putSnapshot(ctx context.Context) error {
	head := m.newest.Head
	if head.First == 0 {
		return nil // it is one
	}
	header := head.Header
	header.First, header.Pre, header.Fence = 0, 0, true
	_, body, err := m.encode(func(w io.Writer) (batch.Info, error) {
		return batch.Encode(w, header, "", func(emit batch.PageFunc) (ltx.Checksum, error) {
			return head.Post, eachPage(&m.newest, emit)
		})
	})
	if err != nil {
		return err
	}
	_, err = m.log.Store.Put(ctx, m.log.FileOf(ltxlog.SnapshotLevel, 0, head.Last).Key, body, store.Condition{Absent: true})
	if errors.Is(err, store.ErrCondition) {
		return nil
	}
	return err
}

// encode has write fill the scratch file. The reader is valid until the next call.
func (m *images) encode(write func(io.Writer) (batch.Info, error)) (batch.Info, *io.SectionReader, error) {
	file := io.NewOffsetWriter(m.encoded, 0)
	buffered := bufio.NewWriter(file)
	info, err := write(buffered)
	if err := errors.Join(err, buffered.Flush()); err != nil {
		return info, nil, fmt.Errorf("write a scratch file (TMPDIR picks the directory): %w", err)
	}
	size, err := file.Seek(0, io.SeekCurrent)
	return info, io.NewSectionReader(m.encoded, 0, size), err
}

// eachPage visits every page of an image but the lock page.
func eachPage(image *restore.Image, visit batch.PageFunc) error {
	pageSize := image.Head.PageSize
	page := make([]byte, pageSize)
	for i := range image.Head.PageCount {
		if i+1 == ltx.LockPgno(pageSize) {
			continue
		}
		if _, err := image.File.ReadAt(page, int64(i)*int64(pageSize)); err != nil {
			return err
		}
		if err := visit(i+1, page); err != nil {
			return err
		}
	}
	return nil
}
