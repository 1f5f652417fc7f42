package sidefile

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Access returns the owner and mode of a database. While the file is missing, the directory of
// side files remembers them, and without that they are those of a new database.
func Access(database string) (durable.Access, error) {
	a, err := durable.Stat(database)
	if !errors.Is(err, os.ErrNotExist) {
		return a, err
	}
	a, err = durable.Stat(DirPath(database))
	if err != nil {
		return durable.DatabaseAccess(database)
	}
	a.Mode &= 0o666
	if parent, err := durable.Stat(filepath.Dir(database)); err == nil && a.UID == 0 && parent.UID != 0 {
		a.UID, a.GID = parent.UID, parent.GID
	}
	return a, nil
}

// MakeDir creates the directory of side files, with the database's owner and as open as the
// database. If the directory exists, MakeDir brings it and its files into line, where it may.
func MakeDir(database string) error {
	a, err := Access(database)
	if err != nil {
		return err
	}
	if err := durable.Mkdir(DirPath(database), a.Dir()); err != nil {
		return err
	}
	durable.Repair(DirPath(database), a.Dir(), durable.WholeTree)
	return nil
}

// ensure calls MakeDir if the directory is missing, or if the database's mode has changed and
// this process can follow it. So a chmod of an open database covers the pages written after it.
func (d Dir) ensure() error {
	dir, err := durable.Stat(d.root())
	if err != nil {
		return MakeDir(d.database)
	}
	database, err := durable.Stat(d.database)
	if err == nil && database.Dir().Mode != dir.Mode.Perm() && (os.Geteuid() == 0 || os.Geteuid() == dir.UID) {
		return MakeDir(d.database)
	}
	return nil
}

// CreateDatabase makes an empty database unless there is one. Left to SQLite, a file that root
// creates would be root's, and its -wal and -shm files too.
func CreateDatabase(database string) error {
	a, err := Access(database)
	if err != nil {
		return err
	}
	return durable.CreateEmpty(database, a)
}
