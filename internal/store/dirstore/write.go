package dirstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/durable"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
)

const (
	// copyStepBytes is how much is copied between looks at the context.
	copyStepBytes = 4 << 20
	// abandonedAfter is how long a temporary file must lie untouched to count
	// as left by a crash. Should its writer live, that Put fails cleanly.
	abandonedAfter = time.Hour
)

func (s *dirStore) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	if err := check.Put(key, cond); err != nil {
		return "", err
	}
	if isTemp(filepath.Base(key)) {
		return "", fmt.Errorf("invalid key %q: the name is kept for temporary files", key)
	}
	etag, err := s.put(ctx, s.path(key), body, cond)
	return etag, s.describe("put", key, err)
}

func (s *dirStore) put(ctx context.Context, path string, body *io.SectionReader, cond store.Condition) (string, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	dir := filepath.Dir(path)
	if err := durable.MkdirAll(dir); err != nil {
		return "", err
	}
	s.sweep(dir)
	temp, err := durable.Create(path, 0o644)
	if err != nil {
		return "", err
	}
	defer temp.Discard()
	etag, err := fill(ctx, temp.File, body)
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
func fill(ctx context.Context, f *os.File, body *io.SectionReader) (string, error) {
	size := body.Size()
	source := io.NewSectionReader(body, 0, size)
	for left := size; left > 0; left -= copyStepBytes {
		if _, err := io.CopyN(f, source, min(left, copyStepBytes)); errors.Is(err, io.EOF) {
			return "", fmt.Errorf("the body is shorter than its size of %d bytes", size)
		} else if err != nil {
			return "", err
		}
		if err := ctx.Err(); err != nil {
			return "", err
		}
	}
	if err := stamp(f.Name(), size); err != nil {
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
	// Each further turn means that another writer deleted the key meanwhile.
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

// sweep now and then removes the temporary files that crashes left in dir.
// Failing to do so costs only space.
func (s *dirStore) sweep(dir string) {
	if last, ok := s.swept.Load(dir); ok && time.Since(last.(time.Time)) < abandonedAfter {
		return
	}
	s.swept.Store(dir, time.Now())
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if !isTemp(file.Name()) || file.IsDir() {
			continue
		}
		if info, err := file.Info(); err == nil && time.Since(info.ModTime()) > abandonedAfter {
			_ = os.Remove(filepath.Join(dir, file.Name()))
		}
	}
}
