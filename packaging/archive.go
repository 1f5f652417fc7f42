package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"time"
)

// entryTime is the time of every entry. Zip can hold none before 1980.
var entryTime = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

type file struct {
	data       []byte
	executable bool
}

func (f file) mode() fs.FileMode {
	if f.executable {
		return 0o755
	}
	return 0o644
}

// files holds the content of an archive by path.
type files map[string]file

// add copies the files under the directory from in fsys to the directory to in the set.
func (set files) add(fsys fs.FS, from, to string) error {
	fsys, err := fs.Sub(fsys, from)
	if err != nil {
		return err
	}
	return fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		data, err := fs.ReadFile(fsys, name)
		set[path.Join(to, name)] = file{data: data, executable: info.Mode()&0o100 != 0}
		return err
	})
}

func (set files) names() []string { return slices.Sorted(maps.Keys(set)) }

func (set files) writeTarGzip(w io.Writer) error {
	compressed := gzip.NewWriter(w)
	out := tar.NewWriter(compressed)
	for _, name := range set.names() {
		f := set[name]
		header := &tar.Header{Name: name, Size: int64(len(f.data)), Mode: int64(f.mode()), ModTime: entryTime}
		if err := out.WriteHeader(header); err != nil {
			return err
		}
		if _, err := out.Write(f.data); err != nil {
			return err
		}
	}
	return errors.Join(out.Close(), compressed.Close())
}

func (set files) writeZip(w io.Writer) error {
	out := zip.NewWriter(w)
	for _, name := range set.names() {
		header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: entryTime}
		header.SetMode(set[name].mode())
		entry, err := out.CreateHeader(header)
		if err != nil {
			return err
		}
		if _, err := entry.Write(set[name].data); err != nil {
			return err
		}
	}
	return out.Close()
}

type archive struct {
	name  string
	write func(io.Writer) error
}

func (a archive) save(path string) error {
	var content bytes.Buffer
	if err := a.write(&content); err != nil {
		return err
	}
	return os.WriteFile(path, content.Bytes(), 0o644)
}
