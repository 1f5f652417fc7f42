// Package durable writes files so that a crash leaves the old content or the
// new, never a part: write, fsync, rename, fsync the directory.
package durable

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// File is a temporary file on its way to a final name.
type File struct {
	*os.File
	path string
}

// Create starts a file that Replace or Link will give the name path. The
// caller defers Discard.
func Create(path string, perm fs.FileMode) (*File, error) {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*.tmp")
	if err != nil {
		return nil, err
	}
	file := &File{File: f, path: path}
	if err := f.Chmod(perm); err != nil {
		file.Discard()
		return nil, err
	}
	return file, nil
}

// Replace gives the file its name, over any file that has it.
func (f *File) Replace() error { return f.publish(os.Rename) }

// Link gives the file its name, or fails with fs.ErrExist if that is taken.
func (f *File) Link() error { return f.publish(os.Link) }

// publish closes the file before giving it its final name. The file may be a database, and
// closing a descriptor of a live database would drop the process's POSIX locks on it.
func (f *File) publish(name func(from, to string) error) error {
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := name(f.Name(), f.path); err != nil {
		return err
	}
	f.Discard()
	return SyncDir(filepath.Dir(f.path))
}

// Discard closes the file and removes its temporary name. It is harmless after Replace or
// Link.
func (f *File) Discard() {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// WriteJSON replaces the file at path with v.
func WriteJSON(path string, v any) error {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return fmt.Errorf("encode %s: %w", path, err)
	}
	f, err := Create(path, 0o644)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.Write(append(data, '\n')); err != nil {
		return err
	}
	return f.Replace()
}

// MkdirAll makes dir and its missing parents, and syncs each new entry.
func MkdirAll(dir string) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MkdirAll(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, 0o777); err != nil {
		if info, statErr := os.Stat(dir); statErr != nil || !info.IsDir() {
			return err
		}
	}
	return SyncDir(parent)
}

// SyncDir makes the names in dir durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
