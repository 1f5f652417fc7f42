package dirstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// copyStepBytes is how much is copied between checks of the context.
const copyStepBytes = 4 << 20

var _ store.Streamer = (*dirStore)(nil)

// unknownSize is the size of a body that ends where its reader does.
const unknownSize = -1

func (s *dirStore) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	if err := checkPut(key, cond); err != nil {
		return "", err
	}
	etag, err := s.put(ctx, s.path(key), io.NewSectionReader(body, 0, body.Size()), body.Size(), cond)
	return etag, s.describe("put", key, err)
}

func (s *dirStore) PutStream(ctx context.Context, key string, body io.Reader, _ int64, _ string) error {
	absent := store.Condition{Absent: true}
	if err := checkPut(key, absent); err != nil {
		return err
	}
	_, err := s.put(ctx, s.path(key), body, unknownSize, absent)
	return s.describe("put", key, err)
}

func checkPut(key string, cond store.Condition) error {
	if durable.IsTemp(filepath.Base(key)) {
		return fmt.Errorf("invalid key %q: the name is kept for temporary files", key)
	}
	return check.Put(key, cond)
}

func (s *dirStore) put(ctx context.Context, path string, body io.Reader, size int64, cond store.Condition) (string, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	dir := filepath.Dir(path)
	if err := durable.MkdirAllForUser(s.root); err != nil {
		return "", err
	}
	if err := durable.MkdirAll(dir); err != nil {
		return "", err
	}
	s.removeAbandoned(path)
	temp, err := durable.Create(path)
	if err != nil {
		return "", err
	}
	defer temp.Discard()
	etag, err := fill(ctx, temp.File, body, size)
	if err != nil {
		return "", err
	}
	lost := s.publish(ctx, temp.Name(), path, cond)
	if lost != nil && !errors.Is(lost, store.ErrCondition) {
		return "", lost
	}
	temp.Discard()
	// A loser syncs too: it may go on to rely on the winner's file, and the
	// winner may have died before its own sync.
	if err := durable.SyncDir(dir); err != nil {
		return "", err
	}
	if lost != nil {
		return "", lost
	}
	return etag, nil
}

// fill writes body to f, makes it durable and returns its ETag.
func fill(ctx context.Context, f *os.File, body io.Reader, size int64) (string, error) {
	var written int64
	for more := true; more; {
		n, err := io.Copy(f, io.LimitReader(body, copyStepBytes))
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return "", err
		}
		written, more = written+n, n == copyStepBytes
	}
	if written < size {
		return "", fmt.Errorf("the body is shorter than its size of %d bytes", size)
	}
	if err := stamp(f.Name(), written); err != nil {
		return "", err
	}
	if err := f.Sync(); err != nil {
		return "", err
	}
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	return etagOf(f, info)
}

// publish gives the file at temp the name path, if cond holds.
func (s *dirStore) publish(ctx context.Context, temp, path string, cond store.Condition) error {
	rename := func() error { return os.Rename(temp, path) }
	if cond.ETag != "" {
		err := s.withCurrent(ctx, path, cond.ETag, rename)
		if errors.Is(err, store.ErrNotFound) {
			return store.ErrCondition
		}
		return err
	}
	// Each further round means that another writer deleted the key meanwhile.
	for ctx.Err() == nil {
		if err := os.Link(temp, path); !errors.Is(err, fs.ErrExist) {
			return err
		}
		if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
			return errors.New("the name belongs to something that is not a plain file")
		}
		if cond.Absent {
			return store.ErrCondition
		}
		if err := s.withCurrent(ctx, path, "", rename); !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return ctx.Err()
}

func (s *dirStore) Delete(ctx context.Context, key string) error {
	if err := check.Key(key); err != nil {
		return err
	}
	path := s.path(key)
	err := s.withCurrent(ctx, path, "", func() error { return os.Remove(path) })
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err == nil {
		err = durable.SyncDir(filepath.Dir(path))
	}
	return s.describe("delete", key, err)
}
