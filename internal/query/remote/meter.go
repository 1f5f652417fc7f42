package remote

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/walrust-go/walrust/internal/store"
)

// traffic is what one connection has asked of the store.
type traffic struct{ requests, bytes atomic.Int64 }

// trafficKey finds a *traffic in a context. Connections share their store and their
// files, so only the context tells whose request it is.
type trafficKey struct{}

func countRequest(ctx context.Context) *traffic {
	t := ctx.Value(trafficKey{}).(*traffic)
	t.requests.Add(1)
	return t
}

// metered counts the reads of a store.
type metered struct{ store.Store }

var _ store.Closer = metered{}

func (m metered) Close() { store.Close(m.Store) }

func (m metered) Get(ctx context.Context, key string) (*store.Object, error) {
	return countRequest(ctx).count(m.Store.Get(ctx, key))
}

func (m metered) GetRange(ctx context.Context, key string, offset, n int64) (*store.Object, error) {
	return countRequest(ctx).count(m.Store.GetRange(ctx, key, offset, n))
}

func (m metered) List(ctx context.Context, dir, startAfter string, limit int) ([]store.Entry, error) {
	countRequest(ctx)
	return m.Store.List(ctx, dir, startAfter, limit)
}

func (m metered) Dirs(ctx context.Context, dir string) ([]string, error) {
	countRequest(ctx)
	return m.Store.Dirs(ctx, dir)
}

func (t *traffic) count(obj *store.Object, err error) (*store.Object, error) {
	if err == nil {
		obj.ReadCloser = countedBody{obj.ReadCloser, t}
	}
	return obj, err
}

type countedBody struct {
	io.ReadCloser
	traffic *traffic
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.traffic.bytes.Add(int64(n))
	return n, err
}
