package remote

import (
	"context"
	"fmt"

	"github.com/walrust-go/walrust/internal/store"
)

// pinned reads one object, and treats it as gone once its key holds other bytes.
// An index that led into another version of the file would give a mixed state.
type pinned struct {
	store.Store
	// The first read sets object.etag, before the file is shared between goroutines.
	object object
	seen   bool // object.etag is set
}

func (p *pinned) Get(ctx context.Context, key string) (*store.Object, error) {
	return p.check(p.Store.Get(ctx, key))
}

func (p *pinned) GetRange(ctx context.Context, key string, offset, n int64) (*store.Object, error) {
	return p.check(p.Store.GetRange(ctx, key, offset, n))
}

func (p *pinned) check(obj *store.Object, err error) (*store.Object, error) {
	if err != nil || obj.Size == 0 { // package ltxlog recognizes an expired fence's marker by its size
		return obj, err
	}
	if !p.seen {
		p.object.etag, p.seen = obj.ETag, true
	}
	if obj.Size != p.object.size || obj.ETag != p.object.etag {
		_ = obj.Close()
		return nil, fmt.Errorf("%w: what was listed with %d bytes has been replaced by an object of %d",
			store.ErrNotFound, p.object.size, obj.Size)
	}
	return obj, nil
}
