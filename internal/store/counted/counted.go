// Package counted wraps a store to count its calls, for a node's status and metrics.
package counted

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

// Verbs names the entries of Counts.
var Verbs = [...]string{get: "get", put: "put", list: "list", remove: "delete"}

const (
	get = iota
	put
	list
	remove
)

// Counts may lie in memory that processes share, so its layout is fixed. A listing of several pages, or an
// upload in parts, is one request.
type Counts struct {
	Requests [len(Verbs)]atomic.Uint64
	// Failures leaves out a missing key and a lost condition, which are answers.
	Failures [len(Verbs)]atomic.Uint64
	BytesPut atomic.Uint64
}

type counter struct {
	inner  store.Store
	counts *Counts
}

type streamingCounter struct {
	counter
	streamer store.Streamer
}

var (
	_ store.Closer   = counter{}
	_ store.Streamer = streamingCounter{}
)

// New returns s, counted. It is a store.Streamer if s is one.
func New(s store.Store, counts *Counts) store.Store {
	if streamer, ok := s.(store.Streamer); ok {
		return streamingCounter{counter{s, counts}, streamer}
	}
	return counter{s, counts}
}

func (c counter) count(verb int, err error) error {
	c.counts.Requests[verb].Add(1)
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, store.ErrCondition) && !errors.Is(err, context.Canceled) {
		c.counts.Failures[verb].Add(1)
	}
	return err
}

func (c counter) Get(ctx context.Context, key string) (*store.Object, error) {
	obj, err := c.inner.Get(ctx, key)
	return obj, c.count(get, err)
}

func (c counter) GetRange(ctx context.Context, key string, offset, n int64) (*store.Object, error) {
	obj, err := c.inner.GetRange(ctx, key, offset, n)
	return obj, c.count(get, err)
}

func (c counter) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	etag, err := c.inner.Put(ctx, key, body, cond)
	if err == nil {
		c.counts.BytesPut.Add(uint64(body.Size()))
	}
	return etag, c.count(put, err)
}

func (c counter) List(ctx context.Context, dir, startAfter string, limit int) ([]store.Entry, error) {
	entries, err := c.inner.List(ctx, dir, startAfter, limit)
	return entries, c.count(list, err)
}

func (c counter) Dirs(ctx context.Context, dir string) ([]string, error) {
	names, err := c.inner.Dirs(ctx, dir)
	return names, c.count(list, err)
}

func (c counter) Delete(ctx context.Context, key string) error {
	return c.count(remove, c.inner.Delete(ctx, key))
}

func (c counter) Close() { store.Close(c.inner) }

func (c streamingCounter) PutStream(ctx context.Context, key string, body io.Reader, sizeHint int64, spillDir string) error {
	measured := &measuredReader{Reader: body}
	err := c.streamer.PutStream(ctx, key, measured, sizeHint, spillDir)
	if err == nil {
		c.counts.BytesPut.Add(measured.bytes)
	}
	return c.count(put, err)
}

func (c streamingCounter) Sweep(ctx context.Context, dir string, cutoff time.Time, ours func(key string) bool) (int, error) {
	swept, err := c.streamer.Sweep(ctx, dir, cutoff, ours)
	return swept, c.count(list, err)
}

type measuredReader struct {
	io.Reader
	bytes uint64
}

func (r *measuredReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.bytes += uint64(n)
	return n, err
}
