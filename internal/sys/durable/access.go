package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Access is the owner, group and mode of a file or directory.
type Access struct {
	UID, GID int
	Mode     fs.FileMode // the permissions, and for a directory its setgid and sticky bits
}

func accessOf(info fs.FileInfo) Access {
	stat := info.Sys().(*syscall.Stat_t)
	a := Access{UID: int(stat.Uid), GID: int(stat.Gid), Mode: info.Mode().Perm()}
	if info.IsDir() {
		a.Mode |= info.Mode() & (fs.ModeSetgid | fs.ModeSticky)
	}
	return a
}

// Stat returns the access of what is at path.
func Stat(path string) (Access, error) {
	info, err := os.Stat(path)
	if err != nil {
		return Access{}, err
	}
	return accessOf(info), nil
}

// newDatabasePerm is what SQLite creates a database with, before the umask.
const newDatabasePerm = 0o644

// DatabaseAccess returns the access of the database at path. If there is none, it returns what
// SQLite would give a new one, except that root leaves it to the owner of the directory.
func DatabaseAccess(path string) (Access, error) {
	a, err := Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return newAccess(filepath.Dir(path), newDatabasePerm)
	}
	return a, err
}

// newAccess returns the access of a new entry in dirPath that is the user's, and not a side
// file. It makes a file to see, because the umask can be read only by changing it, for the
// host's other threads too.
func newAccess(dirPath string, perm fs.FileMode) (Access, error) {
	dir, err := openDir(dirPath)
	if err != nil {
		return Access{}, err
	}
	defer dir.close()
	probe, err := dir.createFile(tempName("new"), os.O_RDONLY, perm)
	if err != nil {
		return Access{}, err
	}
	info, err := probe.Stat()
	if err := errors.Join(err, probe.Close(), dir.remove(filepath.Base(probe.Name()))); err != nil {
		return Access{}, err
	}
	a := accessOf(info)
	a.Mode &= perm // a file system that stores no modes may report any
	if os.Geteuid() == 0 && dir.access.UID != 0 {
		a.UID, a.GID = dir.access.UID, dir.access.GID
	}
	return a, nil
}

// Dir returns the access of a directory that is as open as a file with access a.
func (a Access) Dir() Access {
	a.Mode |= 0o700 | a.Mode&0o044>>2
	return a
}

// WritersOnly returns a without the permissions of those who may not write.
func (a Access) WritersOnly() Access {
	for _, class := range []fs.FileMode{0o070, 0o007} {
		if a.Mode&class&0o222 == 0 {
			a.Mode &^= class
		}
	}
	return a
}

// file returns what the file called name inherits from a directory with access a.
func (a Access) file(name string) Access {
	if a.Mode&fs.ModeSticky != 0 {
		a.Mode &^= 0o022 // there, the right to add a file is no right to change another's
	}
	a.Mode &= 0o666
	if filepath.Ext(name) == ".key" {
		a = a.WritersOnly()
		a.Mode &^= 0o007
	}
	return a
}

// inode is an open file or directory. Access is never set by path: the directory's owner could
// swap in a link to another file.
type inode interface {
	Fd() uintptr
	Stat() (fs.FileInfo, error)
	Chown(uid, gid int) error
	Chmod(mode fs.FileMode) error
}

// apply gives f as much of a as this process may. As in SQLite a refusal is no error, since
// some file systems store no owners or modes, and root in a container may lack the right.
func (a Access) apply(f inode) {
	info, err := f.Stat()
	if err != nil {
		return
	}
	now := accessOf(info)
	a.Mode |= now.Mode & fs.ModeSetgid // which passes on a group that the process may not be in
	if now.GID != a.GID && f.Chown(-1, a.GID) != nil && !hasACL(f) {
		// The file stays in another group, whose members get what anyone gets.
		a.Mode = a.Mode&^0o070 | a.Mode&0o007<<3
	}
	if now.Mode != a.Mode {
		_ = f.Chmod(a.Mode)
	}
	// The owner comes last: without CAP_FOWNER, root cannot change the mode of another's file.
	if now.UID != a.UID && os.Geteuid() == 0 && overridesModes() {
		_ = f.Chown(a.UID, -1)
	}
}

// ownerError is a refusal that the owner of a path explains.
type ownerError struct {
	error
	path   string
	access Access
}

func (e *ownerError) Unwrap() error { return e.error }

func (e *ownerError) Error() string {
	return fmt.Sprintf("%v: %s belongs to user %d and group %d with mode %04o, and this process runs as user %d; "+
		"if it should be this user's, run `chown -R %[6]d %[2]q` as root",
		e.error, e.path, e.access.UID, e.access.GID, uint32(e.access.Mode.Perm()), os.Geteuid())
}

// Explain adds the cause and the way out to an error that says that permission was denied on
// another user's file or directory. It returns any other error as it is.
func Explain(err error) error {
	refused, ok := errors.AsType[*fs.PathError](err)
	if _, explained := errors.AsType[*ownerError](err); !ok || explained || !errors.Is(refused, fs.ErrPermission) {
		return err
	}
	for path := refused.Path; path != filepath.Dir(path); path = filepath.Dir(path) {
		if a, statErr := Stat(path); statErr == nil && a.UID != os.Geteuid() {
			return &ownerError{err, path, a}
		} else if statErr == nil {
			break
		}
	}
	return err
}
