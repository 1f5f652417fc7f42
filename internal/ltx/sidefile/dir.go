package sidefile

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// formatVersion is the version of the side files.
const formatVersion = 1

const (
	identityFile = "identity.json"
	restoredFile = "restored.json"
	stateFile    = "state"
	sumsFile     = "sums"
	journalFile  = "journal"
	floorFile    = "floor"
	spoolDir     = "spool"
	rescueDir    = "rescued"
	tempDir      = "tmp"
)

// DirPath returns the directory of side files for the database at the given path.
func DirPath(database string) string { return database + "-walrust" }

// Forget removes what walrust knows about a database, and keeps what it has
// rescued. No process may have the database open.
func Forget(database string) error {
	dir := Dir{database}
	if _, err := os.Stat(dir.root()); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	err := Spool{dir}.setAside()
	for _, name := range []string{identityFile, restoredFile, stateFile, sumsFile, journalFile, floorFile} {
		err = errors.Join(err, os.RemoveAll(dir.path(name)))
	}
	return errors.Join(err, durable.SyncDir(dir.root()))
}

// Dir is the directory of one database's side files.
type Dir struct{ database string }

func (d Dir) root() string { return DirPath(d.database) }

func (d Dir) path(name string) string { return filepath.Join(d.root(), name) }

// subdir returns the path of a subdirectory, which it creates if it is missing.
func (d Dir) subdir(name string) (string, error) {
	if err := d.ensure(); err != nil {
		return "", err
	}
	return d.path(name), durable.MkdirAll(d.path(name))
}

// TempDir returns a directory for scratch files, which the next Open empties.
func (d Dir) TempDir() (string, error) { return d.subdir(tempDir) }

// NamedTemp returns a new file in TempDir.
func (d Dir) NamedTemp() (*os.File, error) {
	dir, err := d.TempDir()
	if err != nil {
		return nil, err
	}
	return durable.OpenFile(filepath.Join(dir, rand.Text()), os.O_RDWR|os.O_CREATE|os.O_EXCL)
}

// Temp returns a file with no name, which no crash can leave behind.
func (d Dir) Temp() (*os.File, error) {
	dir, err := d.TempDir()
	if err != nil {
		return nil, err
	}
	return durable.Scratch(dir)
}

// maxMemoryBytes is the largest download that is not written to disk.
const maxMemoryBytes = 4 << 20

// Download reads r to its end, and returns a copy in memory or in a nameless file.
func (d Dir) Download(r io.Reader) (io.ReadCloser, error) {
	start, err := io.ReadAll(io.LimitReader(r, maxMemoryBytes+1))
	if err != nil {
		return nil, err
	}
	if len(start) <= maxMemoryBytes {
		return io.NopCloser(bytes.NewReader(start)), nil
	}
	file, err := d.Temp()
	if err != nil {
		return nil, fmt.Errorf("make a file for a large batch: %w", err)
	}
	_, err = io.Copy(file, io.MultiReader(bytes.NewReader(start), r))
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		_ = file.Close() // the file has no name, so this deletes it
		return nil, fmt.Errorf("download a large batch: %w", err)
	}
	return file, nil
}
