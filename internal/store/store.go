// Package store defines the object store that holds the lease and the log. Packages
// s3store and dirstore implement it, and package location picks one from a replica URL.
//
// A call makes one attempt. Callers decide what to send again, because only
// they know whether a repeat is safe.
package store

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
)

// Store is a set of objects under one prefix. Keys are relative to that prefix
// and use "/" between their parts. It is safe for concurrent use.
type Store interface {
	// Get opens an object. The caller closes it.
	Get(ctx context.Context, key string) (*Object, error)
	// GetRange opens at most n bytes, starting at offset. The offset must lie
	// inside the object.
	GetRange(ctx context.Context, key string, offset, n int64) (*Object, error)
	// Put stores body whole or not at all, and returns its ETag. It reads body
	// with ReadAt only. After any error but ErrCondition the write may have
	// happened, or may still happen.
	Put(ctx context.Context, key string, body *io.SectionReader, cond Condition) (string, error)
	// List returns, in key order, the objects directly in dir (which ends in
	// "/") whose keys sort after the key startAfter. A limit of 0 means all.
	List(ctx context.Context, dir, startAfter string, limit int) ([]Entry, error)
	// Dirs returns the sorted names of the directories directly in dir, which
	// is empty or ends in "/".
	Dirs(ctx context.Context, dir string) ([]string, error)
	// Delete removes an object. A missing object is no error.
	Delete(ctx context.Context, key string) error
}

// Streamer is a Store that can take an object of unknown size.
type Streamer interface {
	// PutStream stores all of body if the key is absent, in bounded memory. It
	// stores nothing if reading body fails, and returns that error wrapped.
	// sizeHint is about how large the object may be. A store that turns out to need
	// the size first copies body to an unlinked file in spillDir, or for "" in
	// os.TempDir.
	PutStream(ctx context.Context, key string, body io.Reader, sizeHint int64, spillDir string) error
	// Sweep removes the remains of uploads under dir that began before cutoff and
	// never ended, and returns how many there were. It leaves those whose keys are not ours.
	Sweep(ctx context.Context, dir string, cutoff time.Time, ours func(key string) bool) (int, error)
}

// MultipartProber is a Store that uploads large objects in parts where that is safe.
type MultipartProber interface {
	// ProbeMultipart reports whether such an upload honours Condition.Absent. An
	// error proves nothing either way. Put and PutStream probe by themselves.
	ProbeMultipart(ctx context.Context) (honoured bool, err error)
}

// Closer is a Store whose requests can start work that outlasts them.
type Closer interface {
	// Close ends that work and waits for it. Later requests may fail.
	Close()
}

// Close closes s if it is a Closer. Whoever opened s calls it, unless the process
// is about to end.
func Close(s Store) {
	if closer, ok := s.(Closer); ok {
		closer.Close()
	}
}

// Object is an open object, or a range of one.
type Object struct {
	io.ReadCloser
	Size int64 // of the whole object, also for a range
	ETag string
	// Age is how long ago the object was written, by the store's own clock, or 0 if the store
	// does not tell. S3 gives both times in whole seconds.
	Age time.Duration
}

// Entry is one line of a listing.
type Entry struct {
	Key      string
	Size     int64
	Modified time.Time
}

// Condition guards a Put. The zero value always writes.
type Condition struct {
	Absent bool   // only if the key does not exist
	ETag   string // only if the key exists with this ETag
}

var (
	// ErrNotFound says that the store was reached and has no such key.
	ErrNotFound = errors.New("no such object")
	// ErrCondition says that this attempt lost its Condition and wrote nothing.
	// An earlier attempt by the same caller may be the winner.
	ErrCondition = errors.New("the object was written by another request")
	// ErrDamaged says that GetJSON read an object whole, and could not decode it.
	ErrDamaged = errors.New("damaged")
	// ErrSetup marks failures that need an operator: a missing bucket, refused
	// credentials, a missing permission.
	ErrSetup = errors.New("the store is not set up for walrust")
)

// maxJSONBytes bounds the small records: the lease, registrations, identities.
const maxJSONBytes = 1 << 20

// Bytes wraps b as a body for Put.
func Bytes(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

// GetJSON decodes a small object into v and returns its ETag.
func GetJSON(ctx context.Context, s Store, key string, v any) (string, error) {
	etag, _, err := GetJSONWithAge(ctx, s, key, v)
	return etag, err
}

// GetJSONWithAge is GetJSON, and also returns Object.Age.
func GetJSONWithAge(ctx context.Context, s Store, key string, v any) (etag string, age time.Duration, err error) {
	obj, err := s.Get(ctx, key)
	if err != nil {
		return "", 0, err
	}
	defer obj.Close()
	data, err := io.ReadAll(io.LimitReader(obj, maxJSONBytes))
	if err != nil {
		return "", 0, fmt.Errorf("read %s: %w", key, err)
	}
	if err := json.Unmarshal(data, v); err != nil {
		return "", 0, fmt.Errorf("%s is %w: %w", key, ErrDamaged, err)
	}
	return obj.ETag, obj.Age, nil
}

// PutJSON stores v as a small object and returns its ETag.
func PutJSON(ctx context.Context, s Store, key string, v any, cond Condition) (string, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return "", fmt.Errorf("encode %s: %w", key, err)
	}
	return s.Put(ctx, key, Bytes(append(data, '\n')), cond)
}
