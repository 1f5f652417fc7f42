package capture

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// formatVersion is the version of the side files.
const formatVersion = 1

// sidecar is the directory of side files beside a database.
type sidecar string

// SideDir returns the directory of side files for the database at path.
func SideDir(path string) string { return path + "-walrust" }

// MakeSideDir creates that directory, no more open to others than the database.
func MakeSideDir(path string) error {
	perm := os.FileMode(0o777)
	if info, err := os.Stat(path); err == nil {
		readers := info.Mode().Perm() & 0o444
		perm = 0o700 | info.Mode().Perm() | readers>>2
	}
	if err := os.Mkdir(SideDir(path), perm); errors.Is(err, os.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(path))
}

func (s sidecar) path(name string) string { return filepath.Join(string(s), name) }

// subdir returns a directory inside the sidecar, which it creates if need be.
func (s sidecar) subdir(name string) (string, error) {
	return s.path(name), durable.MkdirAll(s.path(name))
}

// temp returns a file with no name, which no crash can leave behind.
func (s sidecar) temp() (*os.File, error) {
	f, err := s.namedTemp()
	if err != nil {
		return nil, err
	}
	return f, os.Remove(f.Name())
}

const tempDir = "tmp"

func (s sidecar) namedTemp() (*os.File, error) {
	dir, err := s.subdir(tempDir)
	if err != nil {
		return nil, err
	}
	return os.CreateTemp(dir, "")
}

// identity is the only side file that must survive a power cut.
type identity struct {
	Format int    `json:"format"`
	ID     string `json:"database_id"`
	// Epochs in which this file's node may have written the log, oldest first.
	Epochs []uint64 `json:"epochs"`
}

const identityFile = "identity.json"

// loadIdentity returns the zero identity for a missing or damaged file.
func (s sidecar) loadIdentity() (identity, error) {
	data, err := os.ReadFile(s.path(identityFile))
	if errors.Is(err, os.ErrNotExist) {
		return identity{}, nil
	} else if err != nil {
		return identity{}, err
	}
	var id identity
	if err := json.Unmarshal(data, &id); err != nil {
		report.Errorf("%s is damaged, so the database will be compared with the log: %v", s.path(identityFile), err)
		return identity{}, nil
	}
	if id.Format > formatVersion {
		return identity{}, fmt.Errorf("%s has format %d, and this walrust reads format %d: upgrade walrust",
			s.path(identityFile), id.Format, formatVersion)
	}
	return id, nil
}

func (s sidecar) saveIdentity(id identity) error {
	id.Format = formatVersion
	if err := durable.MkdirAll(string(s)); err != nil {
		return err
	}
	return durable.WriteJSON(s.path(identityFile), id)
}

// Forget removes what walrust knows about the file at path, and keeps what it
// has rescued. No process may have the database open.
func Forget(path string) error {
	dir := sidecar(SideDir(path))
	if _, err := os.Stat(string(dir)); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	err := dir.setAsideSpool()
	for _, name := range []string{identityFile, stateFile, sumsFile, journalFile, floorFile} {
		err = errors.Join(err, os.RemoveAll(dir.path(name)))
	}
	return errors.Join(err, durable.SyncDir(string(dir)))
}
