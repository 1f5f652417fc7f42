package ltxlog

import (
	"context"
	"io"
	"sync"
)

const (
	// One connection to S3 is slower than the decoder, so a large file comes as
	// ranges, of which at most partsAhead are in memory.
	partBytes  = 4 << 20
	partsAhead = 6
	// minPartedBytes is the smallest file that is worth the extra requests.
	minPartedBytes = 4 * partBytes
)

// streamAhead is stream, with a large file's next parts downloading while use reads.
func (l *Log) streamAhead(ctx context.Context, file File, use func(io.Reader) error) error {
	if l.Parallel < 2 || file.Size < minPartedBytes {
		return l.stream(ctx, file, use)
	}
	ctx, cancel := context.WithCancel(ctx)
	r := &partReader{ctx: ctx, log: l, file: file}
	defer r.workers.Wait()
	defer cancel()
	for range min(l.Parallel, partsAhead) {
		r.request(nil)
	}
	return use(r)
}

type part struct {
	data []byte
	done chan error
}

// partReader reads a file from its parts, in order.
type partReader struct {
	ctx       context.Context
	log       *Log
	file      File
	workers   sync.WaitGroup
	requested int64 // bytes of the file
	pending   []part
	current   []byte
	unread    []byte // the end of current
	err       error
}

// request starts the download of the next part, if any, into buffer or a new one.
func (r *partReader) request(buffer []byte) {
	offset, size := r.requested, min(r.file.Size-r.requested, partBytes)
	if size == 0 {
		return
	}
	if buffer == nil {
		buffer = make([]byte, size)
	}
	p := part{buffer[:size], make(chan error, 1)}
	r.requested, r.pending = offset+size, append(r.pending, p)
	r.workers.Go(func() { p.done <- r.log.readGuarded(r.ctx, r.file, offset, p.data) })
}

func (r *partReader) Read(p []byte) (int, error) {
	if r.err == nil && len(r.unread) == 0 {
		r.err = r.advance()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (r *partReader) advance() error {
	if r.current != nil {
		r.request(r.current)
	}
	if len(r.pending) == 0 {
		return io.EOF
	}
	next := r.pending[0]
	r.pending, r.current, r.unread = r.pending[1:], next.data, next.data
	return <-next.done
}
