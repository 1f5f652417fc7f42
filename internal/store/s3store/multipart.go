package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
	"github.com/walrust-go/walrust/internal/sys/backoff"
)

const (
	maxParts     = 10_000 // S3's limits
	maxPartBytes = 5 << 30
	// portableParts is how many parts every store takes. versitygw lists an object's parts in
	// an extended attribute, which on ext4 has room for about 700.
	portableParts = 600
	partsInFlight = 4
	partAttempts  = 3
	// abortTimeout is short because the caller may already have given up.
	abortTimeout = 2 * time.Second
)

var partBackoff = backoff.Policy{First: 100 * time.Millisecond, Max: 200 * time.Millisecond}

// upload is a multipart upload that has been started.
type upload struct {
	*s3Store
	key, id   *string
	sentBytes *atomic.Int64
}

// partSender uploads all the parts of an object, and lists them in order.
type partSender func(upload) ([]types.CompletedPart, error)

// putParts streams parts from body, so its memory does not grow with their size.
func (s *s3Store) putParts(ctx context.Context, fullKey string, body *io.SectionReader, cond store.Condition) (string, error) {
	return s.multipart(ctx, fullKey, cond, func(u upload) ([]types.CompletedPart, error) { return u.sendParts(ctx, body) })
}

// createInParts is multipart for a key that must be absent, in the store's dialect.
func (s *s3Store) createInParts(ctx context.Context, key string, send partSender) (string, error) {
	absent := store.Condition{Absent: true}
	if s.google {
		return s.putStaged(ctx, key, absent, send)
	}
	return s.multipart(ctx, s.prefix+key, absent, send)
}

// multipart makes an object of the parts that send uploads, or aborts.
func (s *s3Store) multipart(ctx context.Context, fullKey string, cond store.Condition, send partSender) (etag string, err error) {
	a := s.attributes.of(fullKey)
	created, err := call(ctx, s, (*s3.Client).CreateMultipartUpload, func() *s3.CreateMultipartUploadInput {
		return &s3.CreateMultipartUploadInput{
			Bucket: &s.bucket, Key: &fullKey,
			ServerSideEncryption: a.sse, SSEKMSKeyId: a.kmsKeyID, StorageClass: a.class,
		}
	})
	if err != nil {
		return "", fmt.Errorf("start the upload: %w", err)
	}
	u := upload{s3Store: s, key: &fullKey, id: created.UploadId, sentBytes: new(atomic.Int64)}
	parts, err := send(u)
	if err == nil {
		etag, err = u.complete(ctx, parts, cond)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
		defer cancel()
		// What a failed abort leaves is for Sweep.
		_ = u.abort(ctx)
	}
	return etag, err
}

// partSize is the same for all parts but the last, as R2 demands.
func partSize(bodyBytes, preferredBytes int64) int64 {
	return max(preferredBytes, min(divideRoundingUp(bodyBytes, portableParts), maxPartBytes))
}

func divideRoundingUp(bytes, parts int64) int64 { return (bytes + parts - 1) / parts }

func (u upload) sendParts(ctx context.Context, body *io.SectionReader) ([]types.CompletedPart, error) {
	total := body.Size()
	size := partSize(total, u.limits.partBytes)
	parts := make([]types.CompletedPart, (total+size-1)/size)

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var workers sync.WaitGroup
	var taken atomic.Int64
	for range partsInFlight {
		workers.Go(func() {
			for ctx.Err() == nil {
				i := taken.Add(1) - 1
				if i >= int64(len(parts)) {
					return
				}
				number := int32(i + 1)
				etag, err := u.sendPart(ctx, number, io.NewSectionReader(body, i*size, min(size, total-i*size)))
				if err != nil {
					fail(fmt.Errorf("part %d of %d: %w", number, len(parts), err))
				}
				parts[i] = types.CompletedPart{PartNumber: &number, ETag: etag}
			}
		})
	}
	workers.Wait()
	return parts, context.Cause(ctx)
}

// sendPart may repeat itself: a part is invisible until the upload completes.
func (u upload) sendPart(ctx context.Context, number int32, part *io.SectionReader) (*string, error) {
	for attempt := 1; ; attempt++ {
		out, err := call(ctx, u.s3Store, (*s3.Client).UploadPart, func() *s3.UploadPartInput {
			return &s3.UploadPartInput{
				Bucket: &u.bucket, Key: u.key, UploadId: u.id, PartNumber: &number,
				Body: io.NewSectionReader(part, 0, part.Size()), ContentLength: aws.Int64(part.Size()),
			}
		})
		if err == nil {
			u.sentBytes.Add(part.Size())
			return out.ETag, nil
		}
		if attempt == partAttempts || errors.Is(err, store.ErrSetup) {
			return nil, err
		}
		select {
		case <-time.After(partBackoff.Pause(attempt - 1)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (u upload) complete(ctx context.Context, parts []types.CompletedPart, cond store.Condition) (string, error) {
	out, err := call(ctx, u.s3Store, (*s3.Client).CompleteMultipartUpload, func() *s3.CompleteMultipartUploadInput {
		in := &s3.CompleteMultipartUploadInput{
			Bucket: &u.bucket, Key: u.key, UploadId: u.id,
			MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		}
		in.IfNoneMatch, in.IfMatch = conditionHeaders(cond)
		return in
	}, u.allowingCopyOf(u.sentBytes.Load()))
	if err != nil {
		return "", fmt.Errorf("complete the upload: %w", err)
	}
	return etagOf(out.ETag), nil
}

// allowingCopyOf lengthens a request's stall limit while the store assembles a large
// object, which some stores do by copying every byte.
func (s *s3Store) allowingCopyOf(copiedBytes int64) func(*s3.Options) {
	stall := s.limits.completeStall * time.Duration(1+copiedBytes/s.limits.completeBytes)
	return func(o *s3.Options) { o.HTTPClient = s3http.Client{Transport: s.http.Transport, MaxStall: stall} }
}

// abort frees the parts, which are billed though no listing of objects shows them.
func (u upload) abort(ctx context.Context) error {
	_, err := call(ctx, u.s3Store, (*s3.Client).AbortMultipartUpload, func() *s3.AbortMultipartUploadInput {
		return &s3.AbortMultipartUploadInput{Bucket: &u.bucket, Key: u.key, UploadId: u.id}
	})
	return err
}
