package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/middleware"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
)

// maxRangeBytes exceeds any object, and keeps the end of a range from overflowing.
const maxRangeBytes = 1 << 50

func (s *s3Store) Get(ctx context.Context, key string) (*store.Object, error) {
	if err := check.Key(key); err != nil {
		return nil, err
	}
	out, err := s.get(ctx, key, nil)
	if err != nil {
		return nil, err
	}
	if out.ContentLength == nil {
		_ = out.Body.Close()
		return nil, s.describe("get", key, errors.New("the reply has no Content-Length"))
	}
	return s.object(key, out, *out.ContentLength, *out.ContentLength), nil
}

func (s *s3Store) GetRange(ctx context.Context, key string, offset, n int64) (*store.Object, error) {
	if err := check.Range(key, offset, n); err != nil {
		return nil, err
	}
	// HTTP has no empty range.
	last := offset + min(max(n, 1), maxRangeBytes) - 1
	out, err := s.get(ctx, key, aws.String(fmt.Sprintf("bytes=%d-%d", offset, last)))
	if err != nil {
		return nil, err
	}
	// A reply with no Content-Range holds the whole object.
	first, size := int64(0), aws.ToInt64(out.ContentLength)
	if out.ContentRange != nil {
		_, err = fmt.Sscanf(*out.ContentRange, "bytes %d-%d/%d", &first, &last, &size)
	}
	if err != nil || first != offset || offset >= size {
		_ = out.Body.Close()
		return nil, s.describe("get", key, fmt.Errorf("the store did not send the range at offset %d", offset))
	}
	return s.object(key, out, size, min(n, size-offset)), nil
}

func (s *s3Store) get(ctx context.Context, key string, byteRange *string) (*s3.GetObjectOutput, error) {
	out, err := call(ctx, s, (*s3.Client).GetObject, func() *s3.GetObjectInput {
		return &s3.GetObjectInput{Bucket: &s.bucket, Key: aws.String(s.prefix + key), Range: byteRange}
	})
	// A 404 without this code may come from a load balancer with nothing behind
	// it, and must not read as a free lease or the end of the log.
	if hasCode(err, codeNoSuchKey) {
		err = store.ErrNotFound
	}
	return out, s.describe("get", key, err)
}

func (s *s3Store) object(key string, out *s3.GetObjectOutput, size, bodyBytes int64) *store.Object {
	body := &exactBody{ReadCloser: out.Body, store: s, key: key, leftBytes: bodyBytes}
	return &store.Object{ReadCloser: body, Size: size, ETag: etagOf(out.ETag), Age: ageOf(out)}
}

// ageOf is the reply's Date less its Last-Modified, or 0 if either is missing.
func ageOf(out *s3.GetObjectOutput) time.Duration {
	date, ok := middleware.GetServerTime(out.ResultMetadata)
	if !ok || out.LastModified == nil || out.LastModified.Unix() <= 0 {
		return 0
	}
	return max(date.Sub(*out.LastModified), 0)
}

// exactBody gives io.EOF after the promised bytes and at no other point.
type exactBody struct {
	io.ReadCloser
	store     *s3Store
	key       string
	leftBytes int64
}

func (b *exactBody) Read(p []byte) (int, error) {
	if b.leftBytes == 0 {
		return 0, io.EOF
	}
	n, err := b.ReadCloser.Read(p[:min(int64(len(p)), b.leftBytes)])
	b.leftBytes -= int64(n)
	if b.leftBytes == 0 {
		return n, nil
	}
	if errors.Is(err, io.EOF) {
		err = s3http.ErrCut
	}
	return n, b.store.describe("read", b.key, err)
}
