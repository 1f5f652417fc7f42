package s3store

import (
	"context"
	"errors"
	"io"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
)

func (s *s3Store) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	if err := check.Put(key, cond); err != nil {
		return "", err
	}
	put := s.putWhole
	// Google takes an object of any size in one request, and no condition on parts.
	if body.Size() > s.limits.singlePutBytes && !s.google {
		put = s.putLarge
	}
	etag, err := s.putInETagFormat(ctx, key, cond, func(cond store.Condition) (string, error) {
		return put(ctx, s.prefix+key, body, cond)
	})
	return etag, s.putOutcome(key, cond, etag, err)
}

// putOutcome puts the result of a write in the terms of the store interface.
func (s *s3Store) putOutcome(key string, cond store.Condition, etag string, err error) error {
	switch {
	case lostCondition(err, cond):
		err = store.ErrCondition
	case err == nil && etag == "":
		// An empty ETag in a later Condition would mean "always write".
		err = errors.New("the reply has no ETag; check that the endpoint is an S3 service")
	}
	return s.describe("put", key, err)
}

func (s *s3Store) putWhole(ctx context.Context, fullKey string, body *io.SectionReader, cond store.Condition) (string, error) {
	return s.putObject(ctx, fullKey, body, cond)
}

func (s *s3Store) putObject(ctx context.Context, fullKey string, body *io.SectionReader, cond store.Condition, options ...func(*s3.Options)) (string, error) {
	a := s.attributes.of(fullKey)
	out, err := call(ctx, s, (*s3.Client).PutObject, func() *s3.PutObjectInput {
		in := &s3.PutObjectInput{
			Bucket: &s.bucket, Key: &fullKey,
			Body: io.NewSectionReader(body, 0, body.Size()), ContentLength: aws.Int64(body.Size()),
			ServerSideEncryption: a.sse, SSEKMSKeyId: a.kmsKeyID, StorageClass: a.class,
		}
		in.IfNoneMatch, in.IfMatch = conditionHeaders(cond)
		return in
	}, options...)
	if err != nil {
		return "", err
	}
	return etagOf(out.ETag), nil
}

func (s *s3Store) Delete(ctx context.Context, key string) error {
	if err := check.Key(key); err != nil {
		return err
	}
	_, err := call(ctx, s, (*s3.Client).DeleteObject, func() *s3.DeleteObjectInput {
		return &s3.DeleteObjectInput{Bucket: &s.bucket, Key: aws.String(s.prefix + key)}
	})
	if hasCode(err, codeNoSuchKey) {
		return nil
	}
	return s.describe("delete", key, err)
}
