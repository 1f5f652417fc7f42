package s3store

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
)

const (
	maxObjectBytes = 5 << 40
	// firstBufferBytes keeps a small object from costing a whole part of memory.
	firstBufferBytes = 64 << 10
)

var _ store.Streamer = (*s3Store)(nil)

// PutStream holds at most limits.streamBytes, or one part if that is larger.
func (s *s3Store) PutStream(ctx context.Context, key string, body io.Reader, sizeHint int64, spillDir string) error {
	if err := check.Key(key); err != nil {
		return err
	}
	absent := store.Condition{Absent: true}
	source := &partReader{body: body, partBytes: streamPartSize(sizeHint, s.limits)}
	first, err := source.next(ctx, nil)
	if err != nil {
		return s.describe("put", key, err)
	}
	var etag string
	if source.ended {
		etag, err = s.putWhole(ctx, s.prefix+key, store.Bytes(first), absent)
	} else if whyNotParts := s.proveCompletion(ctx); whyNotParts != nil {
		etag, err = s.putSpilled(ctx, s.prefix+key, first, source, spillDir, whyNotParts)
	} else {
		etag, err = s.createInParts(ctx, key, func(u upload) ([]types.CompletedPart, error) { return u.streamParts(ctx, first, source) })
	}
	return s.putOutcome(key, absent, etag, err)
}

// streamPartSize keeps the parts few as far as memory allows, and leaves room
// for a body that is a quarter larger than its hint.
func streamPartSize(sizeHint int64, l limits) int64 {
	sizeHint = min(max(sizeHint, 0), maxObjectBytes)
	return max(min(partSize(sizeHint, l.partBytes), l.streamBytes), divideRoundingUp(sizeHint+sizeHint/4, maxParts))
}

// streamParts sends part and the rest of source, reading while parts are in flight.
func (u upload) streamParts(ctx context.Context, part []byte, source *partReader) ([]types.CompletedPart, error) {
	buffers := min(max(u.limits.streamBytes/source.partBytes, 1), partsInFlight)
	free := make(chan []byte, buffers)
	for range buffers - 1 {
		free <- nil
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var senders sync.WaitGroup
	var sent []*types.CompletedPart
	for len(part) > 0 {
		if len(sent) == maxParts {
			fail(fmt.Errorf("the body is far larger than expected: it needs more than %d parts of %d bytes", maxParts, source.partBytes))
			break
		}
		number, data := int32(len(sent)+1), part
		record := &types.CompletedPart{PartNumber: &number}
		sent = append(sent, record)
		senders.Go(func() {
			var err error
			if record.ETag, err = u.sendPart(ctx, number, store.Bytes(data)); err != nil {
				fail(fmt.Errorf("part %d: %w", number, err))
			}
			free <- data
		})
		var err error
		if part, err = source.next(ctx, <-free); err != nil {
			fail(err)
		}
	}
	senders.Wait()
	parts := make([]types.CompletedPart, len(sent))
	for i, record := range sent {
		parts[i] = *record
	}
	return parts, context.Cause(ctx)
}

// partReader cuts a body into parts of one size.
type partReader struct {
	body      io.Reader
	partBytes int64
	started   bool // a part has been read
	ended     bool
}

// next reads a part into buffer, which may be nil. Only the last part is short,
// and those after it are empty.
func (r *partReader) next(ctx context.Context, buffer []byte) ([]byte, error) {
	part := buffer[:0]
	for !r.ended && int64(len(part)) < r.partBytes {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if len(part) == cap(part) {
			size := r.partBytes
			if !r.started {
				size = min(size, max(4*int64(len(part)), firstBufferBytes))
			}
			part = append(make([]byte, 0, size), part...)
		}
		// io.ReadFull would not tell a short part from a body that itself fails
		// with io.ErrUnexpectedEOF.
		n, err := r.body.Read(part[len(part):cap(part)])
		part = part[:len(part)+n]
		r.ended = err == io.EOF
		if err != nil && !r.ended {
			return nil, fmt.Errorf("read the body: %w", err)
		}
	}
	r.started = true
	return part, nil
}
