// Package durable creates every file and directory that walrust leaves on a disk.
//
// Create writes a file so that a crash leaves the old content or the new, never a part: write,
// fsync, rename, fsync the directory.
//
// A new entry inherits from its directory, whatever the umask: the permissions, the group if the
// process is in it, and the owner if the process is root. A file named *.key is further kept from
// all but the owner and a group that may write. So only the top of a tree needs an Access from
// its caller, who takes it from the database, as SQLite does for its -wal and -shm files.
package durable

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// File is a temporary file on its way to a final name.
type File struct {
	*os.File
	path string
}

// Create starts a file that Replace or Link will give the name path. It inherits from its
// directory. The caller defers Discard.
func Create(path string) (*File, error) {
	return create(path, func(dir Access) Access { return dir.file(path) })
}

// CreateWith is Create for a file with an access of its own, such as a database.
func CreateWith(path string, a Access) (*File, error) {
	return create(path, func(Access) Access { return a })
}

func create(path string, access func(dir Access) Access) (*File, error) {
	dir, err := openDir(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer dir.close()
	f, err := dir.createFile(tempName(filepath.Base(path)), os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	access(dir.access).apply(f)
	return &File{File: f, path: path}, nil
}

// SetAccess changes the access that the file was created with.
func (f *File) SetAccess(a Access) { a.apply(f.File) }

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
	f, err := Create(path)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.Write(append(data, '\n')); err != nil {
		return err
	}
	return f.Replace()
}

// SyncDir makes the names in dir durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
