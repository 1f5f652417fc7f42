package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"
)

// directory is an open directory. Entries are made through its descriptor, so that the directory
// whose owner they get is the one that holds them, whatever happens to its path meanwhile.
type directory struct {
	file   *os.File
	access Access
}

func openDir(path string) (directory, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return directory{}, Explain(err)
	}
	info, err := file.Stat()
	if err == nil {
		err = checkLink(path, accessOf(info))
	}
	if err != nil {
		return directory{}, errors.Join(err, file.Close())
	}
	return directory{file, accessOf(info)}, nil
}

// checkLink keeps root from following a user's symbolic link into a directory of someone else.
func checkLink(path string, target Access) error {
	if os.Geteuid() != 0 {
		return nil
	}
	link, err := os.Lstat(path)
	if err != nil || link.Mode()&fs.ModeSymlink == 0 {
		return err
	}
	if maker := accessOf(link).UID; maker != 0 && maker != target.UID {
		return fmt.Errorf("%s is a symbolic link of user %d to a directory of user %d, so root does not write there: "+
			"remove the link, or run as user %[2]d", path, maker, target.UID)
	}
	return nil
}

func (d directory) close() { _ = d.file.Close() }

func (d directory) fd() int { return int(d.file.Fd()) }

func (d directory) path(name string) string { return filepath.Join(d.file.Name(), name) }

// call makes a system call on the entry called name, again if a signal interrupts it.
func (d directory) call(op, name string, do func() error) error {
	err := do()
	for errors.Is(err, unix.EINTR) {
		err = do()
	}
	if err != nil {
		return Explain(&fs.PathError{Op: op, Path: d.path(name), Err: err})
	}
	return nil
}

// open never follows a symbolic link.
func (d directory) open(name string, flag int, perm fs.FileMode) (*os.File, error) {
	var fd int
	if err := d.call("open", name, func() (err error) {
		fd, err = unix.Openat(d.fd(), name, flag|unix.O_NOFOLLOW|unix.O_CLOEXEC, uint32(perm))
		return err
	}); err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), d.path(name)), nil
}

func (d directory) createFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	return d.open(name, flag|os.O_CREATE|os.O_EXCL, perm)
}

func (d directory) createDir(name string, perm fs.FileMode) (*os.File, error) {
	if err := d.call("mkdir", name, func() error { return unix.Mkdirat(d.fd(), name, uint32(perm)) }); err != nil {
		return nil, err
	}
	return d.open(name, os.O_RDONLY|unix.O_DIRECTORY, 0)
}

// remove removes a file or an empty directory.
func (d directory) remove(name string) error {
	return d.call("remove", name, func() error {
		if unix.Unlinkat(d.fd(), name, unix.AT_REMOVEDIR) == nil {
			return nil
		}
		return unix.Unlinkat(d.fd(), name, 0)
	})
}

// add makes an empty file or directory, or fails with fs.ErrExist. The entry has its access before
// it has its name, so neither a crash nor another process can find the name with the wrong owner.
func (d directory) add(name string, a Access, isDir bool) error {
	temp := tempName("new")
	if err := d.addInPlace(temp, a, isDir); err != nil {
		if failed, ok := errors.AsType[*fs.PathError](err); ok {
			failed.Path = d.path(name)
		}
		return err
	}
	err := d.call("create", name, func() error { return renameNoReplace(d.fd(), temp, name) })
	if err == nil {
		return nil
	}
	_ = d.remove(temp) // nothing reads a temporary name
	if errors.Is(err, fs.ErrExist) {
		return err
	}
	// Some file systems, such as NFS, have no such rename.
	return d.addInPlace(name, a, isDir)
}

func (d directory) addInPlace(name string, a Access, isDir bool) (err error) {
	var f *os.File
	if isDir {
		f, err = d.createDir(name, a.Mode.Perm()) // to spare a chmod, which can clear the setgid bit
	} else {
		f, err = d.createFile(name, os.O_RDONLY, 0o600)
	}
	if err != nil {
		return err
	}
	a.apply(f)
	return f.Close()
}

// tempName returns a name that IsTemp recognises.
func tempName(base string) string { return fmt.Sprintf(".%s.%d.tmp", base, rand.Uint64()) }

var tempPattern = regexp.MustCompile(`^\.(.+)\.[0-9]+\.tmp$`)

// IsTemp reports whether name is one that this package gives to an unfinished file or directory.
// A crash can leave those behind.
func IsTemp(name string) bool { return tempPattern.MatchString(name) }

// FinalName returns the name that Create's temporary file was to get, and "" for any other name.
func FinalName(temp string) string {
	if parts := tempPattern.FindStringSubmatch(temp); parts != nil {
		return parts[1]
	}
	return ""
}
