package s3store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
)

// Sweep compares cutoff with the store's clock.
func (s *s3Store) Sweep(ctx context.Context, dir string, cutoff time.Time, ours func(key string) bool) (int, error) {
	if err := check.Dir(dir); err != nil {
		return 0, err
	}
	if !s.google {
		return s.abortBefore(ctx, dir, cutoff, ours)
	}
	stagedForUs := func(staged string) bool { return ours(finalKey(staged)) }
	aborted, abortErr := s.abortBefore(ctx, stagingDir+dir, cutoff, stagedForUs)
	deleted, deleteErr := s.sweepStaged(ctx, dir, cutoff, stagedForUs)
	return aborted + deleted, cmp.Or(abortErr, deleteErr)
}

func (s *s3Store) abortBefore(ctx context.Context, dir string, cutoff time.Time, ours func(key string) bool) (aborted int, err error) {
	// Listing ends before aborting starts, because some stores cannot continue
	// from the marker of an upload that is gone.
	uploads, err := s.uploadsBefore(ctx, s.prefix+dir, cutoff)
	for _, u := range uploads {
		if !ours(strings.TrimPrefix(aws.ToString(u.key), s.prefix)) {
			continue
		}
		if abortErr := u.abort(ctx); abortErr == nil {
			aborted++
		} else if !hasCode(abortErr, codeNoSuchUpload) {
			err = abortErr
			break
		}
	}
	if errors.Is(err, store.ErrSetup) {
		err = fmt.Errorf("%w; removing abandoned uploads also needs s3:ListBucketMultipartUploads and s3:AbortMultipartUpload", err)
	}
	return aborted, s.describe("sweep", dir, err)
}

// isBefore treats a missing time as recent, since the upload may be in use.
func isBefore(t *time.Time, cutoff time.Time) bool { return t != nil && t.Before(cutoff) }

// uploadsBefore returns what it has found even when it fails.
func (s *s3Store) uploadsBefore(ctx context.Context, prefix string, cutoff time.Time) (uploads []upload, err error) {
	in := s3.ListMultipartUploadsInput{Bucket: &s.bucket, Prefix: &prefix}
	for {
		page, err := call(ctx, s, (*s3.Client).ListMultipartUploads, func() *s3.ListMultipartUploadsInput { return &in })
		// This is how some stores say that the bucket never had an upload.
		if hasCode(err, codeNoSuchUpload) {
			return uploads, nil
		} else if err != nil {
			return uploads, err
		}
		for _, found := range page.Uploads {
			if isBefore(found.Initiated, cutoff) && strings.HasPrefix(aws.ToString(found.Key), prefix) {
				uploads = append(uploads, upload{s3Store: s, key: found.Key, id: found.UploadId})
			}
		}
		if !aws.ToBool(page.IsTruncated) {
			return uploads, nil
		}
		if aws.ToString(page.NextKeyMarker) == aws.ToString(in.KeyMarker) &&
			aws.ToString(page.NextUploadIdMarker) == aws.ToString(in.UploadIdMarker) {
			return uploads, errors.New("the store cut the list of uploads short and gave no way to continue")
		}
		in.KeyMarker, in.UploadIdMarker = page.NextKeyMarker, page.NextUploadIdMarker
	}
}
