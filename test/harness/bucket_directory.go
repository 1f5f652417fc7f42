package harness

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

type directoryObjects struct{ root string }

func (o directoryObjects) keys() ([]string, error) {
	var keys []string
	err := fs.WalkDir(os.DirFS(o.root), ".", func(key string, entry fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil // removed by a running node during the walk
		case err != nil:
			return err
		}
		// Hidden names are the store's locks and unfinished writes.
		if !entry.IsDir() && !strings.Contains("/"+key, "/.") {
			keys = append(keys, key)
		}
		return nil
	})
	return keys, err
}

func (o directoryObjects) get(key string) ([]byte, error) {
	return os.ReadFile(filepath.Join(o.root, key))
}

// put renames, so that a running node never reads half an object.
func (o directoryObjects) put(key string, data []byte) error {
	path := filepath.Join(o.root, key)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	staged := filepath.Join(o.root, ".harness-put")
	if err := os.WriteFile(staged, data, 0o644); err != nil {
		return err
	}
	return os.Rename(staged, path)
}

func (o directoryObjects) remove(key string) error { return os.Remove(filepath.Join(o.root, key)) }
