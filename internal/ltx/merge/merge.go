// Package merge combines a chain of a log's files into one range or snapshot. The
// compactor in shipper calls it.
package merge

import (
	"bytes"
	"container/heap"
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Func writes target from a chain of sources, or nothing if they are not a sound chain.
// It returns store.ErrCondition if target exists.
type Func func(ctx context.Context, sources []ltxlog.File, target ltxlog.File) (size int64, err error)

// Streaming merges from the bucket to the bucket, with one page of each source
// in memory. The directory that spillDir gives takes the page index of a very large
// file, and a large file whole if the store cannot stream it. progress may be nil.
func Streaming(log *ltxlog.Log, spillDir func() string, progress func(done, total int64)) Func {
	return func(ctx context.Context, files []ltxlog.File, target ltxlog.File) (int64, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		m := &merger{log: log}
		defer m.close()
		if err := m.open(ctx, files); err != nil {
			return 0, err
		}
		var sizeHint int64
		for _, f := range files {
			sizeHint += f.Size
		}
		// A range of a few small batches needs no directory.
		dir := ""
		if sizeHint > spillBytes {
			dir = spillDir()
		}
		counter := &countingWriter{progress: progress}
		err := putStream(ctx, log, target.Key, sizeHint, dir, func(w io.Writer) error {
			counter.Writer = w
			_, err := batch.Encode(counter, Header(m.headers), dir, m.pages)
			return err
		})
		return counter.n, err
	}
}

// Header returns the header of the file that merges a chain.
func Header(chain []batch.Header) batch.Header {
	h := chain[len(chain)-1]
	h.First, h.Pre = chain[0].First, chain[0].Pre
	for _, part := range chain {
		h.Fence = h.Fence || part.Fence
	}
	return h
}

// putStream stores what write produces. The object exists only if write succeeds.
func putStream(ctx context.Context, log *ltxlog.Log, key string, sizeHint int64, spillDir string, write func(io.Writer) error) error {
	streamer, ok := log.Store.(store.Streamer)
	if !ok {
		return errors.New("this store cannot take a stream")
	}
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.CloseWithError(report.Guard(func() error { return write(w) }))
	}()
	err := streamer.PutStream(ctx, key, r, sizeHint, spillDir)
	r.Close()
	<-done
	return err
}

type countingWriter struct {
	io.Writer
	n        int64
	progress func(done, total int64)
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	c.n += int64(n)
	if c.progress != nil {
		c.progress(c.n, 0)
	}
	return n, err
}

// source is one input of a merge, at its next page.
type source struct {
	*batch.Reader
	key   string
	order int // in the chain; a later source has newer pages
	// limit is the last page that no later source has truncated away.
	limit uint32
	pgno  uint32 // 0 after the last page
	page  []byte
}

// blame names the source in err, so that the compactor can leave that file out.
func (s *source) blame(err error) error {
	if err == nil {
		return nil
	}
	return &ltxlog.FileError{Key: s.key, Err: err}
}

func (s *source) advance() (err error) {
	s.pgno, s.page, err = s.Next()
	return s.blame(err)
}

// queue is a heap of sources. Its first source has the lowest page, in its newest version.
type queue []*source

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(s any)   { *q = append(*q, s.(*source)) }

func (q queue) Less(i, j int) bool {
	return q[i].pgno < q[j].pgno || (q[i].pgno == q[j].pgno && q[i].order > q[j].order)
}

func (q *queue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}

// merger is one merge in progress.
type merger struct {
	log     *ltxlog.Log
	sources []*source
	headers []batch.Header
	streams []io.Closer
}

// spillBytes is the size of the sources above which a merge may need a directory.
const spillBytes = 1 << 20

// maxHeldBytes is the largest source that is held in memory, to spare a connection.
const maxHeldBytes = 64 << 10

// open reads the header of each source, and checks that the last is not a stray.
func (m *merger) open(ctx context.Context, files []ltxlog.File) error {
	var small []ltxlog.File
	for _, f := range files {
		if f.Size <= maxHeldBytes {
			small = append(small, f)
		}
	}
	var held [][]byte
	if err := m.log.Fetch(ctx, small, func(r io.Reader) error {
		data, err := io.ReadAll(r)
		held = append(held, data)
		return err
	}); err != nil {
		return err
	}
	for i, f := range files {
		var body io.Reader
		if f.Size <= maxHeldBytes {
			body, held = bytes.NewReader(held[0]), held[1:]
		} else {
			stream := m.log.Open(ctx, f, 0, f.Size)
			body, m.streams = stream, append(m.streams, stream)
		}
		s := &source{key: f.Key, order: i}
		var err error
		s.Reader, err = batch.NewReader(body)
		if err == nil {
			err = f.Holds(s.Header)
		}
		if err == nil && i > 0 && s.PageSize != m.headers[0].PageSize {
			err = fmt.Errorf("%w: it has another page size", batch.ErrChain)
		}
		if err != nil {
			return s.blame(err)
		}
		m.sources, m.headers = append(m.sources, s), append(m.headers, s.Header)
	}
	for i, limit := len(files)-1, uint32(math.MaxUint32); i >= 0; i-- {
		limit = min(limit, m.sources[i].PageCount)
		m.sources[i].limit = limit
	}
	return m.log.Prove(ctx, m.headers[len(files)-1])
}

func (m *merger) close() {
	for _, stream := range m.streams {
		_ = stream.Close() // only read
	}
}

// pages emits the last version of each page. It succeeds only once every source
// has been read to its end and found sound.
func (m *merger) pages(emit batch.PageFunc) (ltx.Checksum, error) {
	var q queue
	for _, s := range m.sources {
		if err := s.advance(); err != nil {
			return 0, err
		} else if s.pgno != 0 {
			heap.Push(&q, s)
		}
	}
	snapshot, last := m.headers[0].First == 0, m.sources[len(m.sources)-1]
	var emitted, count uint32
	var total batch.Sum
	for len(q) > 0 {
		s := q[0]
		if s.pgno != emitted && s.pgno <= s.limit {
			emitted = s.pgno
			count++
			if snapshot {
				if s.pgno > count+1 { // one missing page may be the lock page
					return 0, s.blame(fmt.Errorf("%w: it skips the pages before %d", batch.ErrDamaged, s.pgno))
				}
				total = total.Swap(batch.Sum{}, batch.PageSum(s.pgno, s.page))
			}
			if err := emit(s.pgno, s.page); err != nil {
				return 0, err
			}
		}
		if err := s.advance(); err != nil {
			return 0, err
		} else if s.pgno == 0 {
			heap.Pop(&q)
		} else {
			heap.Fix(&q, 0)
		}
	}
	for i, s := range m.sources[1:] {
		if err := m.sources[i].Info().Position().Joins(s.Header); err != nil {
			return 0, s.blame(err)
		}
	}
	if snapshot {
		return last.Info().Post, last.blame(last.Info().Verify(total.CRC, count))
	}
	return last.Info().Post, nil
}
