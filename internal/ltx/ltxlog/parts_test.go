package ltxlog

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/walrust-go/walrust/internal/store"
)

// oneObject serves the same bytes under every key.
type oneObject struct {
	store.Store
	data []byte
	// serve may hold, refuse or cut the range at offset.
	serve          func(ctx context.Context, offset int64, body io.Reader) (io.Reader, error)
	requests, open atomic.Int64
}

func newObject(size int64) *oneObject {
	s := &oneObject{data: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.data)
	return s
}

func (s *oneObject) Get(ctx context.Context, key string) (*store.Object, error) {
	return s.GetRange(ctx, key, 0, int64(len(s.data)))
}

func (s *oneObject) GetRange(ctx context.Context, _ string, offset, n int64) (*store.Object, error) {
	s.requests.Add(1)
	s.open.Add(1)
	defer s.open.Add(-1)
	body, err := s.serve(ctx, offset, bytes.NewReader(s.data[offset:offset+n]))
	return &store.Object{ReadCloser: io.NopCloser(body), Size: int64(len(s.data))}, err
}

func (s *oneObject) fetch(ctx context.Context, use func(io.Reader) error) error {
	return New(s, "db").Fetch(ctx, []File{{Key: "large", Size: int64(len(s.data))}}, use)
}

func TestPartsComeInOrderThroughCutsAndStayBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, first := newObject((partsAhead+2)*partBytes+17), make(chan struct{})
		s.serve = func(_ context.Context, offset int64, body io.Reader) (io.Reader, error) {
			switch offset {
			case 0:
				<-first
			case partsAhead * partBytes:
				body = io.MultiReader(io.LimitReader(body, 1000), iotest.ErrReader(errors.New("reset")))
			}
			return body, nil
		}
		err := s.fetch(t.Context(), func(r io.Reader) error {
			synctest.Wait()
			if s.requests.Load() != partsAhead {
				t.Errorf("%d parts were requested while the first was held", s.requests.Load())
			}
			close(first)
			var got bytes.Buffer
			got.Grow(len(s.data) + bytes.MinRead)
			_, err := got.ReadFrom(r)
			if !bytes.Equal(got.Bytes(), s.data) {
				t.Errorf("read %d other bytes", got.Len())
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	})
}

func TestAPartThatFailsEndsTheOthers(t *testing.T) {
	for name, c := range map[string]struct {
		fail  func() error
		cause error
	}{
		"pruned": {func() error { return store.ErrNotFound }, store.ErrNotFound},
		"panic":  {func() error { panic("bug") }, nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newObject(minPartedBytes)
			s.serve = func(ctx context.Context, offset int64, body io.Reader) (io.Reader, error) {
				if offset == partBytes {
					return nil, c.fail()
				} else if offset > partBytes {
					<-ctx.Done()
				}
				return body, ctx.Err()
			}
			var n int64
			err := s.fetch(t.Context(), func(r io.Reader) (err error) {
				n, err = io.Copy(io.Discard, r)
				return err
			})
			if err == nil || (c.cause != nil && !errors.Is(err, c.cause)) || n != partBytes || s.open.Load() != 0 {
				t.Errorf("%s: got %v after %d bytes, with %d requests left open", name, err, n, s.open.Load())
			}
		})
	}
}
