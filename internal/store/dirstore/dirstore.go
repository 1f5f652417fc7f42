// Package dirstore keeps objects as plain files in a directory, with
// compare-and-swap that holds between processes.
//
// A file is never changed once it has its name. A new name is made by link(2),
// which fails if the name is taken. Whoever replaces or removes a name holds a
// flock on the file that has it, so there are no lock files, and a writer that
// is stopped while it holds a lock blocks that key alone.
//
// Package location creates the store. A call holds at most one flock.
package dirstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/check"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

type dirStore struct {
	root     string
	lockWait time.Duration
	swept    sync.Map // directory path to the time.Time of its last sweep
}

// New returns the store in dir. A missing dir reads as empty, and the first Put
// creates it.
func New(dir string) store.Store {
	return &dirStore{root: dir, lockWait: lockWait}
}

func (s *dirStore) path(key string) string {
	return filepath.Join(s.root, filepath.FromSlash(key))
}

func (s *dirStore) Get(ctx context.Context, key string) (*store.Object, error) {
	obj, _, err := s.open(ctx, key)
	return obj, s.describe("get", key, err)
}

func (s *dirStore) GetRange(ctx context.Context, key string, offset, n int64) (*store.Object, error) {
	if err := check.Range(key, offset, n); err != nil {
		return nil, err
	}
	obj, f, err := s.open(ctx, key)
	if err != nil {
		return nil, s.describe("get", key, err)
	}
	if offset >= obj.Size {
		_ = f.Close()
		return nil, s.describe("get", key, fmt.Errorf("offset %d is outside its %d bytes", offset, obj.Size))
	}
	obj.ReadCloser = section{io.NewSectionReader(f, offset, min(n, obj.Size-offset)), f}
	return obj, nil
}

type section struct {
	io.Reader
	io.Closer
}

func (s *dirStore) open(ctx context.Context, key string) (*store.Object, *os.File, error) {
	if err := errors.Join(ctx.Err(), check.Key(key)); err != nil {
		return nil, nil, err
	}
	if durable.IsTemp(filepath.Base(key)) {
		return nil, nil, store.ErrNotFound
	}
	f, info, err := s.openFile(s.path(key), os.O_RDONLY)
	if err != nil {
		return nil, nil, err
	}
	etag, err := etagOf(f, info)
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	return &store.Object{ReadCloser: f, Size: info.Size(), ETag: etag, Age: ageOf(f, info)}, f, nil
}

// openFile answers ErrNotFound for anything but a regular file.
func (s *dirStore) openFile(path string, flag int) (*os.File, fs.FileInfo, error) {
	// O_NONBLOCK keeps a FIFO in the directory from hanging the open.
	f, err := os.OpenFile(path, flag|syscall.O_NONBLOCK, 0)
	if s.missing(err) || errors.Is(err, syscall.EISDIR) {
		return nil, nil, store.ErrNotFound
	} else if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = store.ErrNotFound
	}
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

func (s *dirStore) List(ctx context.Context, dir, startAfter string, limit int) ([]store.Entry, error) {
	files, err := s.readDir(ctx, dir)
	if err != nil {
		return nil, s.describe("list", dir, err)
	}
	var entries []store.Entry
	for _, file := range files {
		key := dir + file.Name()
		if key <= startAfter {
			continue
		}
		info, err := os.Stat(s.path(key))
		leadsNowhere := file.Type() == fs.ModeSymlink && (errors.Is(err, syscall.ELOOP) || errors.Is(err, fs.ErrPermission))
		if s.missing(err) || leadsNowhere {
			continue
		} else if err != nil {
			return nil, s.describe("list", dir, err)
		}
		if !info.Mode().IsRegular() {
			continue
		}
		entries = append(entries, store.Entry{Key: key, Size: info.Size(), Modified: info.ModTime()})
		if len(entries) == limit {
			break
		}
	}
	return entries, nil
}

func (s *dirStore) Dirs(ctx context.Context, dir string) ([]string, error) {
	files, err := s.readDir(ctx, dir)
	if err != nil {
		return nil, s.describe("list", dir, err)
	}
	var names []string
	for _, file := range files {
		// As in a bucket, a directory exists only while it has an object.
		if !file.Type().IsRegular() && hasObject(os.DirFS(s.path(dir+file.Name()))) {
			names = append(names, file.Name())
		}
	}
	return names, nil
}

// hasObject passes over what it cannot read, such as the lost+found of a
// volume that is used as the store.
func hasObject(dir fs.FS) (found bool) {
	_ = fs.WalkDir(dir, ".", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !durable.IsTemp(entry.Name()) {
			found = true
			return fs.SkipAll
		}
		return nil
	})
	return found
}

// readDir returns the entries of dir in name order, without temporary files and names that no key can have.
func (s *dirStore) readDir(ctx context.Context, dir string) ([]fs.DirEntry, error) {
	if err := errors.Join(ctx.Err(), check.Dir(dir)); err != nil {
		return nil, err
	}
	files, err := os.ReadDir(s.path(dir))
	if s.missing(err) {
		return nil, nil
	}
	return slices.DeleteFunc(files, func(f fs.DirEntry) bool {
		return (!f.IsDir() && durable.IsTemp(f.Name())) || check.Key(f.Name()) != nil
	}), err
}

// missing reports whether err means that a path inside the store leads nowhere.
func (s *dirStore) missing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || (errors.Is(err, syscall.ENOTDIR) && !s.rootIsBlocked())
}

// rootIsBlocked reports whether a file has the name of the root or of a parent.
func (s *dirStore) rootIsBlocked() bool {
	info, err := os.Stat(s.root)
	return errors.Is(err, syscall.ENOTDIR) || (err == nil && !info.IsDir())
}

// describe names the failed step, and marks what only an operator can fix.
func (s *dirStore) describe(verb, key string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		err = fmt.Errorf("%w: %w; this user must be able to read, write and make hard links in %s", store.ErrSetup, durable.Explain(err), s.root)
	case (errors.Is(err, syscall.ENOTDIR) || errors.Is(err, fs.ErrExist)) && s.rootIsBlocked():
		err = fmt.Errorf("%w: %s is not a directory; choose another replica path", store.ErrSetup, s.root)
	}
	return fmt.Errorf("%s %s: %w", verb, s.path(key), err)
}
