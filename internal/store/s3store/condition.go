package s3store

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/walrust-go/walrust/internal/store"
)

// How a store wants an ETag in If-Match. HTTP demands quotes, but some releases
// of Ceph compare the header with the bare value, so that none with quotes matches.
const (
	spellingUnknown int32 = iota
	spellingQuoted
	spellingBare
)

func conditionHeaders(cond store.Condition) (ifNoneMatch, ifMatch *string) {
	switch {
	case cond.Absent:
		return aws.String("*"), nil
	case cond.ETag != "":
		return nil, &cond.ETag
	}
	return nil, nil
}

// spelled runs put with cond's ETag as this store wants it, which the first
// success settles.
func (s *s3Store) spelled(ctx context.Context, key string, cond store.Condition, put func(store.Condition) (string, error)) (string, error) {
	bare := store.Condition{ETag: strings.Trim(cond.ETag, `"`)}
	switch spelling := s.spelling.Load(); {
	case bare.ETag == "" || spelling == spellingQuoted:
		return put(cond)
	case spelling == spellingBare:
		return put(bare)
	}

	etag, err := put(cond)
	if err == nil {
		s.spelling.Store(spellingQuoted)
	}
	var reply *refusal
	if !errors.As(err, &reply) || reply.status != http.StatusPreconditionFailed {
		return etag, err
	}
	// A sound store may take a bare ETag for no condition at all. So only one
	// that has refused an ETag which is still current gets to see it.
	current, getErr := s.Get(ctx, key)
	if errors.Is(getErr, store.ErrNotFound) {
		return "", err
	} else if getErr != nil {
		return "", fmt.Errorf("find out why If-Match failed: %w", getErr)
	}
	_ = current.Close()
	if current.ETag != cond.ETag {
		return "", err
	}
	if etag, err = put(bare); err == nil {
		s.spelling.Store(spellingBare)
	}
	return etag, err
}
