package s3store

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
)

const maxPageKeys = 1000

func (s *s3Store) List(ctx context.Context, dir, startAfter string, limit int) ([]store.Entry, error) {
	// An S3 Express bucket lists in no order and has no StartAfter, so all of
	// the directory has to be read.
	ordered := !strings.HasSuffix(s.bucket, "--x-s3")
	first := s3.ListObjectsV2Input{Delimiter: aws.String("/")}
	if ordered && startAfter != "" {
		first.StartAfter = aws.String(s.prefix + startAfter)
	}
	if ordered && limit > 0 {
		first.MaxKeys = aws.Int32(int32(min(limit, maxPageKeys)))
	}
	var entries []store.Entry
	err := s.eachPage(ctx, dir, first, func(page *s3.ListObjectsV2Output) bool {
		for _, object := range page.Contents {
			// Consoles mark a folder with an object named for it.
			name, ok := s.nameIn(dir, aws.ToString(object.Key))
			if ok && dir+name > startAfter {
				entries = append(entries, store.Entry{
					Key: dir + name, Size: aws.ToInt64(object.Size), Modified: aws.ToTime(object.LastModified),
				})
			}
		}
		return !ordered || limit <= 0 || len(entries) < limit
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b store.Entry) int { return strings.Compare(a.Key, b.Key) })
	if limit > 0 && len(entries) > limit {
		entries = entries[:limit]
	}
	return entries, nil
}

func (s *s3Store) Dirs(ctx context.Context, dir string) ([]string, error) {
	var names []string
	err := s.eachPage(ctx, dir, s3.ListObjectsV2Input{Delimiter: aws.String("/")}, func(page *s3.ListObjectsV2Output) bool {
		for _, common := range page.CommonPrefixes {
			if name, ok := s.nameIn(dir, strings.TrimSuffix(aws.ToString(common.Prefix), "/")); ok {
				names = append(names, name)
			}
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	// The store sorted the names with their slash, which puts "a.b" before "a".
	slices.Sort(names)
	return slices.Compact(names), nil
}

// nameIn returns the last part of fullKey, if that lies directly in dir and can be part of a key.
func (s *s3Store) nameIn(dir, fullKey string) (string, bool) {
	name, ok := strings.CutPrefix(fullKey, s.prefix+dir)
	return name, ok && !strings.Contains(name, "/") && check.Key(name) == nil
}

// eachPage lists dir for as long as visit wants more. A page may be short, or
// even empty, without being the last.
func (s *s3Store) eachPage(ctx context.Context, dir string, in s3.ListObjectsV2Input, visit func(*s3.ListObjectsV2Output) (more bool)) error {
	if err := check.Dir(dir); err != nil {
		return err
	}
	in.Bucket, in.Prefix = &s.bucket, aws.String(s.prefix+dir)
	for {
		page, err := call(ctx, s, (*s3.Client).ListObjectsV2, func() *s3.ListObjectsV2Input { return &in })
		if err != nil {
			return s.describe("list", dir, err)
		}
		// The SDK reads any empty 200 as a listing, which would pass for an
		// empty log.
		if page.IsTruncated == nil && page.Name == nil {
			return s.describe("list", dir, errors.New("the reply is not a listing; check that the endpoint is an S3 service"))
		}
		if !visit(page) || !aws.ToBool(page.IsTruncated) {
			return nil
		}
		token := aws.ToString(page.NextContinuationToken)
		if token == "" || token == aws.ToString(in.ContinuationToken) {
			return s.describe("list", dir, errors.New("the store cut the listing short and gave no way to continue"))
		}
		in.ContinuationToken, in.StartAfter, in.MaxKeys = &token, nil, nil
	}
}
