package tail

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Disk is the directory of one database's tail.
type Disk interface {
	List() ([]string, error)
	// Open opens a file, and with create makes it if it is missing.
	Open(name string, create bool) (File, error)
	Remove(name string) error
	// Sync makes the names of the files durable.
	Sync() error
	// Scratch returns a file with no name.
	Scratch() (File, error)
}

// File is a file on a Disk.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync may be called by several goroutines at once.
	Sync() error
}

// Dir is a Disk on the file system. The directory is made with its first file.
type Dir string

// List implements Disk.
func (d Dir) List() ([]string, error) {
	entries, err := os.ReadDir(string(d))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return slices.DeleteFunc(names, durable.IsTemp), err
}

// Open implements Disk.
func (d Dir) Open(name string, create bool) (File, error) {
	path := filepath.Join(string(d), name)
	file, err := durable.OpenFile(path, os.O_RDWR)
	if create && errors.Is(err, os.ErrNotExist) {
		if err := durable.MkdirAll(string(d)); err != nil {
			return nil, err
		}
		file, err = durable.OpenFile(path, os.O_RDWR|os.O_CREATE)
	}
	if err != nil {
		return nil, err
	}
	return &dataFile{File: file}, nil
}

// Remove implements Disk.
func (d Dir) Remove(name string) error { return os.Remove(filepath.Join(string(d), name)) }

// Sync implements Disk.
func (d Dir) Sync() error { return durable.SyncDir(string(d)) }

// Scratch implements Disk.
func (d Dir) Scratch() (File, error) {
	file, err := durable.Scratch(string(d))
	if err != nil {
		return nil, err
	}
	return file, nil
}
