package s3store

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store/internal/check"
)

// Sweep compares cutoff with the store's clock.
func (s *s3Store) Sweep(ctx context.Context, dir string, cutoff time.Time) (int, error) {
	if err := check.Dir(dir); err != nil {
		return 0, err
	}
	// Listing ends before aborting starts, because some stores cannot continue
	// from the marker of an upload that is gone.
	uploads, err := s.uploadsBefore(ctx, s.prefix+dir, cutoff)
	removed := 0
	for _, u := range uploads {
		switch err := u.abort(ctx); {
		case err == nil:
			removed++
		case !hasCode(err, codeNoSuchUpload):
			return removed, s.describe("sweep", dir, err)
		}
	}
	return removed, s.describe("sweep", dir, err)
}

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
			// An upload of unknown age may be a live one.
			began := cmp.Or(found.Initiated, &cutoff)
			if began.Before(cutoff) && strings.HasPrefix(aws.ToString(found.Key), prefix) {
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
