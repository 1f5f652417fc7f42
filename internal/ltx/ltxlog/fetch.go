package ltxlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/backoff"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// Downloads run at most this far ahead of the file being applied. A file over
	// aheadFileBytes is not held whole: it streams once the files before it are done.
	aheadFiles     = 256
	aheadBytes     = 32 << 20
	aheadFileBytes = 4 << 20

	// A download gives up after this many failures with no byte between them.
	downloadTries = 4
)

var downloadBackoff = backoff.Policy{First: 100 * time.Millisecond, Max: 300 * time.Millisecond}

// Read hands batch n to use. It returns store.ErrNotFound if there is none.
func (l *Log) Read(ctx context.Context, n batch.Number, use func(io.Reader) error) error {
	key := l.Key(n)
	obj, err := l.Store.Get(ctx, key)
	if err != nil {
		return err
	}
	d := &download{ctx: ctx, log: l, key: key, size: obj.Size, body: obj}
	defer d.Close()
	if obj.Size == 0 {
		return fmt.Errorf("%s: %w", key, ErrExpired)
	}
	return withKey(key, use(d))
}

// FileError names the file at which a read failed.
type FileError struct {
	Key string
	Err error
}

func (e *FileError) Error() string { return e.Key + ": " + e.Err.Error() }
func (e *FileError) Unwrap() error { return e.Err }

func withKey(key string, err error) error {
	if err != nil {
		return &FileError{key, err}
	}
	return nil
}

// Fetch hands each file to use, in order, while it downloads those that follow.
func (l *Log) Fetch(ctx context.Context, files []File, use func(io.Reader) error) error {
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()

	type result struct {
		data []byte
		err  error
	}
	type job struct {
		file File
		done chan result
	}
	jobs := make(chan job, aheadFiles)
	defer close(jobs)
	for range min(l.Parallel, len(files)) {
		workers.Go(func() {
			for j := range jobs {
				data := make([]byte, j.file.Size)
				j.done <- result{data, l.readGuarded(ctx, j.file, 0, data)}
			}
		})
	}

	var window []job // for files[i:], with no channel for a file that streams
	var windowBytes int64
	for i, file := range files {
		for i+len(window) < len(files) && len(window) < aheadFiles && windowBytes < aheadBytes {
			j := job{file: files[i+len(window)]}
			if l.Parallel > 0 && j.file.Size <= aheadFileBytes {
				j.done = make(chan result, 1)
				jobs <- j
			}
			window, windowBytes = append(window, j), windowBytes+heldBytes(j.file)
		}
		var err error
		if done := window[0].done; done == nil {
			err = l.streamAhead(ctx, file, use)
		} else if got := <-done; got.err != nil {
			err = got.err
		} else {
			err = use(bytes.NewReader(got.data))
		}
		if err != nil {
			return withKey(file.Key, err)
		}
		window, windowBytes = window[1:], windowBytes-heldBytes(file)
	}
	return nil
}

// heldBytes is how much memory the download of a file takes.
func heldBytes(file File) int64 {
	switch {
	case file.Size <= aheadFileBytes:
		return file.Size
	case file.Size >= minPartedBytes:
		return partsAhead * partBytes
	}
	return 0
}

func (l *Log) stream(ctx context.Context, file File, use func(io.Reader) error) error {
	d := &download{ctx: ctx, log: l, key: file.Key, size: file.Size}
	defer d.Close()
	return use(d)
}

func (l *Log) read(ctx context.Context, file File, offset int64, data []byte) error {
	r := l.Open(ctx, file, offset, int64(len(data)))
	defer r.Close()
	_, err := io.ReadFull(r, data)
	return err
}

// readGuarded is read for a worker goroutine, where a panic would end the host process.
func (l *Log) readGuarded(ctx context.Context, file File, offset int64, data []byte) error {
	return report.Guard(func() error { return l.read(ctx, file, offset, data) })
}

// Open reads n bytes of a file from offset, and resumes if the transfer is cut.
func (l *Log) Open(ctx context.Context, file File, offset, n int64) io.ReadCloser {
	return &download{ctx: ctx, log: l, key: file.Key, offset: offset, size: offset + n, ranged: n < file.Size}
}

// Bytes returns n bytes of a file from offset.
func (l *Log) Bytes(ctx context.Context, file File, offset, n int64) ([]byte, error) {
	data := make([]byte, n)
	return data, withKey(file.Key, l.read(ctx, file, offset, data))
}

// Header reads the header of a file of any level.
func (l *Log) Header(ctx context.Context, file File) (batch.Header, error) {
	head, err := l.Bytes(ctx, file, 0, min(ltx.HeaderSize, file.Size))
	if err != nil {
		return batch.Header{}, err
	}
	info, err := batch.Peek(head, head)
	if err == nil && !l.Foreign {
		err = file.Holds(info.Header)
	}
	return info.Header, withKey(file.Key, err)
}

// Each calls do for every file, Parallel at a time.
func (l *Log) Each(files []File, do func(i int, file File)) {
	var taken atomic.Int64
	var workers sync.WaitGroup
	for range max(l.Parallel, 1) {
		workers.Go(func() {
			for i := int(taken.Add(1) - 1); i < len(files); i = int(taken.Add(1) - 1) {
				do(i, files[i])
			}
		})
	}
	workers.Wait()
}

// Check reads a whole file of any level, and describes it if it is sound.
func (l *Log) Check(ctx context.Context, file File) (info batch.Info, err error) {
	err = l.stream(ctx, file, func(body io.Reader) error {
		r, err := batch.NewReader(body)
		if err == nil {
			err = file.Holds(r.Header)
		}
		if err == nil {
			info, err = r.Pages(func(uint32, []byte) error { return nil })
		}
		return err
	})
	return info, withKey(file.Key, err)
}

// download reads an object up to size, and resumes where a transfer was cut.
type download struct {
	ctx          context.Context
	log          *Log
	key          string
	size, offset int64
	ranged       bool
	body         *store.Object
}

func (d *download) Read(p []byte) (int, error) {
	if d.offset >= d.size {
		return 0, io.EOF
	}
	for try := 1; ; try++ {
		n, err := d.attempt(p)
		d.offset += int64(n)
		if err != nil {
			d.Close()
		}
		switch {
		case n > 0 || err == nil:
			return n, nil
		case errors.Is(err, io.EOF):
			err = io.ErrUnexpectedEOF
		}
		if try == downloadTries || Gone(err) || errors.Is(err, store.ErrSetup) {
			return 0, err
		}
		if err := d.log.Clock.Sleep(d.ctx, downloadBackoff.Pause(try-1)); err != nil {
			return 0, err
		}
	}
}

func (d *download) attempt(p []byte) (n int, err error) {
	if d.body == nil {
		var body *store.Object
		if d.offset == 0 && !d.ranged {
			body, err = d.log.Store.Get(d.ctx, d.key)
		} else {
			body, err = d.log.Store.GetRange(d.ctx, d.key, d.offset, d.size-d.offset)
			if err != nil && d.becameMarker(err) {
				err = ErrExpired
			}
		}
		if err != nil {
			return 0, err
		}
		d.body = body
		if body.Size == 0 {
			return 0, ErrExpired
		}
	}
	return d.body.Read(p)
}

// becameMarker reports whether a range failed because retention has emptied the object.
func (d *download) becameMarker(cause error) bool {
	if errors.Is(cause, store.ErrNotFound) {
		return false
	}
	whole, err := d.log.Store.Get(d.ctx, d.key)
	if err != nil {
		return false
	}
	defer whole.Close()
	return whole.Size == 0
}

func (d *download) Close() error {
	if d.body != nil {
		_ = d.body.Close() // what was read has been checked
		d.body = nil
	}
	return nil
}
