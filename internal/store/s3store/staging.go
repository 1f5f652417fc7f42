package s3store

import (
	"context"
	"crypto/rand"
	"encoding/xml"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/walrust-go/walrust/internal/store"
)

// stagingDir holds finished multipart uploads to Google until they get their real keys.
const stagingDir = probeDir + "uploads/"

// putStaged is a conditional multipart upload for Google, where completing one
// takes no condition. The parts become an object under a name of their own, and
// a compose request, which does take a condition, copies that object to key.
func (s *s3Store) putStaged(ctx context.Context, key string, cond store.Condition, send partSender) (string, error) {
	dir, name := path.Split(key)
	staged := stagingDir + dir + rand.Text() + "-" + name
	_, err := s.multipart(ctx, s.prefix+staged, store.Condition{}, send)
	// An upload that reports a failure may have completed all the same.
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
		defer cancel()
		_ = s.Delete(ctx, staged)
	}()
	if err != nil {
		return "", err
	}
	return s.compose(ctx, s.prefix+staged, s.prefix+key, cond)
}

// finalKey returns the key that a staged object was to get.
func finalKey(staged string) string {
	dir, name := path.Split(strings.TrimPrefix(staged, stagingDir))
	_, name, _ = strings.Cut(name, "-")
	return dir + name
}

// compose copies an object inside the store, with its storage class.
// See https://cloud.google.com/storage/docs/xml-api/put-object-compose.
func (s *s3Store) compose(ctx context.Context, fromFullKey, toFullKey string, cond store.Condition) (string, error) {
	body, err := xml.Marshal(struct {
		XMLName xml.Name `xml:"ComposeRequest"`
		Source  string   `xml:"Component>Name"`
	}{Source: fromFullKey})
	if err != nil {
		return "", err
	}
	out, err := call(ctx, s, (*s3.Client).PutObject, func() *s3.PutObjectInput {
		in := &s3.PutObjectInput{Bucket: &s.bucket, Key: &toFullKey, Body: store.Bytes(body), ContentLength: aws.Int64(int64(len(body)))}
		in.IfNoneMatch, in.IfMatch = conditionHeaders(cond)
		return in
	}, s.allowingCopyOf(0), s3.WithAPIOptions(asCompose))
	if err != nil {
		return "", fmt.Errorf("name the upload: %w", err)
	}
	return etagOf(out.ETag), nil
}

// asCompose turns a PutObject into a compose request, which the SDK lacks.
func asCompose(stack *middleware.Stack) error {
	return stack.Build.Add(middleware.BuildMiddlewareFunc("Compose",
		func(ctx context.Context, in middleware.BuildInput, next middleware.BuildHandler) (middleware.BuildOutput, middleware.Metadata, error) {
			request, ok := in.Request.(*smithyhttp.Request)
			if !ok {
				return middleware.BuildOutput{}, middleware.Metadata{}, fmt.Errorf("the SDK built a %T", in.Request)
			}
			request.URL.RawQuery = "compose"
			return next.HandleBuild(ctx, in)
		}), middleware.After)
}

// sweepStaged removes the objects under dir that were staged and never deleted.
func (s *s3Store) sweepStaged(ctx context.Context, dir string, cutoff time.Time, ours func(key string) bool) (removed int, err error) {
	var stale []string
	err = s.eachPage(ctx, stagingDir+dir, s3.ListObjectsV2Input{}, func(page *s3.ListObjectsV2Output) bool {
		for _, object := range page.Contents {
			key, ok := strings.CutPrefix(aws.ToString(object.Key), s.prefix)
			if ok && strings.HasPrefix(key, stagingDir+dir) && !strings.HasSuffix(key, "/") && ours(key) && isBefore(object.LastModified, cutoff) {
				stale = append(stale, key)
			}
		}
		return true
	})
	for _, key := range stale {
		if err := s.Delete(ctx, key); err != nil {
			return removed, err
		}
		removed++
	}
	return removed, err
}
