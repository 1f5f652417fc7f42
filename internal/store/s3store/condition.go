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
	etagFormatUnknown int32 = iota
	etagQuoted
	etagBare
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

// putInETagFormat runs put with cond's ETag quoted or bare, as this store wants it.
// The first success decides the format for all later calls.
func (s *s3Store) putInETagFormat(ctx context.Context, key string, cond store.Condition, put func(store.Condition) (string, error)) (string, error) {
	bare := store.Condition{ETag: strings.Trim(cond.ETag, `"`)}
	switch format := s.etagFormat.Load(); {
	case bare.ETag == "" || format == etagQuoted:
		return put(cond)
	case format == etagBare:
		return put(bare)
	}

	etag, err := put(cond)
	if err == nil {
		s.etagFormat.Store(etagQuoted)
	}
	var reply *refusal
	if !errors.As(err, &reply) || reply.status != http.StatusPreconditionFailed {
		return etag, err
	}
	// A correct store may take a bare ETag for no condition at all. So a bare ETag
	// goes only to a store that has refused a quoted one which is still current.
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
	etag, err = put(bare)
	if err == nil {
		s.etagFormat.Store(etagBare)
	}
	return etag, err
}
