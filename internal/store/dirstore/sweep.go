package dirstore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/store/internal/check"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// abandonedAfter is how long a temporary file must lie untouched to count as
// left by a crash. If its writer is still running, that Put fails cleanly.
const abandonedAfter = time.Hour

// Sweep goes by a file's last write, since few file systems tell when it began.
func (s *dirStore) Sweep(ctx context.Context, dir string, cutoff time.Time, ours func(key string) bool) (int, error) {
	if err := check.Dir(dir); err != nil {
		return 0, err
	}
	removed := 0
	// The slash makes the walk enter a root that is a symbolic link.
	top := s.path(dir) + "/"
	err := filepath.WalkDir(top, func(path string, file fs.DirEntry, err error) error {
		subdir, name := filepath.Split(strings.TrimPrefix(path, top))
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err == nil && isAbandoned(file, cutoff) && ours(dir+subdir+durable.FinalName(name)):
			err = os.Remove(path)
			if err == nil {
				removed++
			}
		case errors.Is(err, fs.ErrPermission) && path != top:
			return nil // such as lost+found; the store can read what it has made
		}
		if s.missing(err) {
			return nil
		}
		return err
	})
	return removed, s.describe("sweep", dir, err)
}

// removeAbandoned removes the temporary files that crashes left beside path, for names that differ
// from path's only in their numbers. It does so at most once in abandonedAfter. A failure costs only space.
func (s *dirStore) removeAbandoned(path string) {
	dir, name := filepath.Split(path)
	kind := withoutNumbers(name)
	if last, ok := s.swept.Load(dir); ok && time.Since(last.(time.Time)) < abandonedAfter {
		return
	}
	s.swept.Store(dir, time.Now())
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if isAbandoned(file, time.Now().Add(-abandonedAfter)) && withoutNumbers(durable.FinalName(file.Name())) == kind {
			_ = os.Remove(filepath.Join(dir, file.Name()))
		}
	}
}

// withoutNumbers replaces each hexadecimal digit of name with 0.
func withoutNumbers(name string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("0123456789abcdef", r) {
			return '0'
		}
		return r
	}, name)
}

func isAbandoned(file fs.DirEntry, cutoff time.Time) bool {
	if !durable.IsTemp(file.Name()) || file.IsDir() {
		return false
	}
	info, err := file.Info()
	return err == nil && info.ModTime().Before(cutoff)
}
