package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// putLarge uploads in parts, unless there is a condition and the probe has not shown that
// CompleteMultipartUpload honours it. One request is slower, and always safe.
func (s *s3Store) putLarge(ctx context.Context, fullKey string, body *io.SectionReader, cond store.Condition) (string, error) {
	var whyNotParts error
	switch {
	case cond.Absent && s.completion.honoured.Load() == nil && body.Size() <= s.limits.maxPutBytes:
		// A commit or a stop may be waiting, with less time than the probe takes.
		s.probeInBackground()
		whyNotParts = errors.New("multipart uploads have not been probed yet")
	case cond.Absent:
		whyNotParts = s.proveCompletion(ctx)
	case cond.ETag != "":
		whyNotParts = errors.New("If-Match is not probed on multipart uploads")
	}
	if whyNotParts == nil {
		return s.putParts(ctx, fullKey, body, cond)
	}
	return s.putUnsplit(ctx, fullKey, body, cond, whyNotParts)
}

// putUnsplit sends a large body in one request. whyNotParts explains the error if the
// body is too large for that.
func (s *s3Store) putUnsplit(ctx context.Context, fullKey string, body *io.SectionReader, cond store.Condition, whyNotParts error) (string, error) {
	if body.Size() > s.limits.maxPutBytes {
		return "", fmt.Errorf("the object is over the %d bytes that a single PUT takes, and cannot go in parts: %w", s.limits.maxPutBytes, whyNotParts)
	}
	if s.alreadyLost(ctx, fullKey, cond) {
		return "", store.ErrCondition
	}
	// A gateway may take the whole body before it passes any on.
	return s.putObject(ctx, fullKey, body, cond, s.allowingCopyOf(body.Size()))
}

// alreadyLost reports whether a read shows that cond does not hold. A store may refuse
// a large PUT by closing the connection in mid-body, at every attempt, and the caller
// would never learn why. A read that fails leaves the answer to the PUT.
func (s *s3Store) alreadyLost(ctx context.Context, fullKey string, cond store.Condition) bool {
	current, err := s.Get(ctx, strings.TrimPrefix(fullKey, s.prefix))
	if err != nil {
		return cond.ETag != "" && errors.Is(err, store.ErrNotFound)
	}
	_ = current.Close()
	return cond.Absent || strings.Trim(current.ETag, `"`) != strings.Trim(cond.ETag, `"`)
}

// putSpilled is putUnsplit for a stream: part, then the rest of source, if the key is
// absent. A request states its size first, so the body is copied to an unlinked file in dir.
func (s *s3Store) putSpilled(ctx context.Context, fullKey string, part []byte, source *partReader, dir string, whyNotParts error) (string, error) {
	const advice = "this store needs a large object on disk before its upload, so make room there"
	file, err := durable.Scratch(dir)
	if err != nil {
		return "", fmt.Errorf("%w; %s", err, advice)
	}
	defer file.Close()
	var size int64
	for len(part) > 0 && size <= s.limits.maxPutBytes {
		if _, err := file.Write(part); err != nil {
			return "", fmt.Errorf("%w; %s", err, advice)
		}
		size += int64(len(part))
		if part, err = source.next(ctx, part); err != nil {
			return "", err
		}
	}
	return s.putUnsplit(ctx, fullKey, io.NewSectionReader(file, 0, size), store.Condition{Absent: true}, whyNotParts)
}
