package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// OpenFile is os.OpenFile for a file that is changed in place. With os.O_CREATE a new file
// inherits from its directory. OpenFile syncs nothing, and refuses a symbolic link.
func OpenFile(path string, flag int) (*os.File, error) {
	open := func() (*os.File, error) {
		file, err := os.OpenFile(path, flag&^(os.O_CREATE|os.O_EXCL)|unix.O_NOFOLLOW, 0)
		return file, Explain(err)
	}
	exclusive := flag&os.O_EXCL != 0
	var file *os.File
	err := fs.ErrNotExist
	if !exclusive {
		file, err = open()
	}
	// Each further round means that another process has removed the file meanwhile.
	for range maxCreateRounds {
		if flag&os.O_CREATE == 0 || !errors.Is(err, fs.ErrNotExist) {
			break
		}
		if err := addFile(path); err != nil && (exclusive || !errors.Is(err, fs.ErrExist)) {
			return nil, err
		}
		file, err = open()
	}
	return file, err
}

const maxCreateRounds = 100

func addFile(path string) error {
	dir, err := openDir(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.close()
	return dir.add(filepath.Base(path), dir.access.file(path), false)
}

// CreateEmpty makes an empty file with access a, unless path exists. It opens no descriptor
// under that name, so the file may be a database on which the process holds locks.
func CreateEmpty(path string, a Access) error {
	if _, err := os.Lstat(path); err == nil {
		return nil
	}
	dir, err := openDir(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.close()
	if err := dir.add(filepath.Base(path), a, false); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// Scratch returns a file with no name, in dir or for "" in os.TempDir.
func Scratch(dir string) (*os.File, error) {
	file, err := os.CreateTemp(dir, ".scratch.*.tmp")
	if err != nil {
		return nil, Explain(err)
	}
	// The directory's owner may have swept it already.
	if err := os.Remove(file.Name()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// MkdirAll makes dir and its missing parents, and syncs each new entry. Each inherits from its parent.
func MkdirAll(dir string) error {
	return mkdir(dir, MkdirAll, func(parent directory) (Access, error) { return parent.access, nil })
}

// MkdirAllForUser is MkdirAll for a directory that the user has named. It obeys the umask, and
// root leaves it to the owner of its parent.
func MkdirAllForUser(dir string) error {
	return mkdir(dir, MkdirAllForUser, func(parent directory) (Access, error) {
		return newAccess(parent.file.Name(), 0o777)
	})
}

// Mkdir makes dir with access a, unless it exists, and syncs the entry. The parent must exist.
func Mkdir(dir string, a Access) error {
	return mkdir(dir, func(string) error { return nil }, func(directory) (Access, error) { return a, nil })
}

func mkdir(path string, makeParent func(string) error, access func(parent directory) (Access, error)) error {
	path = filepath.Clean(path)
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return checkLink(path, accessOf(info))
	}
	if parent := filepath.Dir(path); parent != path {
		if err := makeParent(parent); err != nil {
			return err
		}
	}
	parent, err := openDir(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer parent.close()
	a, err := access(parent)
	if err != nil {
		return err
	}
	a.Mode |= 0o700 // the process may own this one, and have got into the parent by its group
	if err := parent.add(filepath.Base(path), a, true); err != nil {
		if info, statErr := os.Stat(path); statErr != nil || !info.IsDir() {
			return err
		}
	}
	return parent.file.Sync()
}
