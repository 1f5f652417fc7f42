package dirstore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/store/internal/check"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// abandonedAfter is how long a temporary file must lie untouched to count as
// left by a crash. If its writer is still running, that Put fails cleanly.
const abandonedAfter = time.Hour

// Sweep goes by a file's last write, since few file systems tell when it began.
func (s *dirStore) Sweep(ctx context.Context, dir string, cutoff time.Time) (int, error) {
	if err := check.Dir(dir); err != nil {
		return 0, err
	}
	removed := 0
	// The slash makes the walk enter a root that is a symbolic link.
	err := filepath.WalkDir(s.path(dir)+"/", func(path string, file fs.DirEntry, err error) error {
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err == nil && isAbandoned(file, cutoff):
			err = os.Remove(path)
			if err == nil {
				removed++
			}
		case errors.Is(err, fs.ErrPermission) && filepath.Base(path) == "lost+found":
			return nil
		}
		if s.missing(err) {
			return nil
		}
		return err
	})
	return removed, s.describe("sweep", dir, err)
}

// removeAbandoned removes the temporary files that crashes left in dir, at most once
// in abandonedAfter. A failure costs only space.
func (s *dirStore) removeAbandoned(dir string) {
	if last, ok := s.swept.Load(dir); ok && time.Since(last.(time.Time)) < abandonedAfter {
		return
	}
	s.swept.Store(dir, time.Now())
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if isAbandoned(file, time.Now().Add(-abandonedAfter)) {
			_ = os.Remove(filepath.Join(dir, file.Name()))
		}
	}
}

func isAbandoned(file fs.DirEntry, cutoff time.Time) bool {
	if !durable.IsTemp(file.Name()) || file.IsDir() {
		return false
	}
	info, err := file.Info()
	return err == nil && info.ModTime().Before(cutoff)
}
