package restore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// checkDestination refuses a path where a restored file could destroy data.
func checkDestination(path string, force bool) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: give -o the name of a file", path)
	}
	// SQLite locks the first two, and every process of a walrust node locks the third.
	for _, name := range []string{path, path + "-shm", sidefile.ControlPath(path)} {
		// This check comes first. The probe for other processes cannot see this process's
		// POSIX locks, and would drop them all when it closes its descriptor.
		if openInThisProcess(name) {
			return fmt.Errorf("%s is open in this process: close it and call vfs.Shutdown first, or restore to another file", path)
		}
		if lockedByAnotherProcess(name) {
			return fmt.Errorf("%s is open in another process: stop that first, or restore to another file", path)
		}
	}
	if force {
		return nil
	}
	for _, suffix := range []string{"", "-wal", "-journal"} {
		if info, err := os.Lstat(path + suffix); err == nil && (suffix == "" || info.Size() > 0) {
			return &wordedError{path + suffix + " already exists: pick another name, or add --force to replace it", fs.ErrExist}
		}
	}
	return nil
}

// descriptorDir has an entry for each descriptor that the process has open.
const descriptorDir = "/proc/self/fd"

// openInThisProcess reports whether the process has opened the file at path and not yet
// closed it. SQLite and Go open files close-on-exec. A descriptor without that flag was
// inherited, as under flock(1), and does not count.
func openInThisProcess(path string) bool {
	var file unix.Stat_t
	if unix.Stat(path, &file) != nil {
		return false
	}
	entries, _ := os.ReadDir(descriptorDir) // without /proc, only other processes can be seen
	for _, entry := range entries {
		var open unix.Stat_t
		fd, err := strconv.Atoi(entry.Name())
		if err != nil || unix.Fstat(fd, &open) != nil || open.Dev != file.Dev || open.Ino != file.Ino {
			continue
		}
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC != 0 {
			return true
		}
	}
	return false
}

func lockedByAnotherProcess(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	probe := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart}
	return unix.FcntlFlock(file.Fd(), unix.F_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}

// publish gives the finished file the name path. It first removes, durably, all that
// belonged to an earlier database there.
func publish(file *durable.File, path string, force bool) error {
	// Check again, since the download may have been long.
	if err := errors.Join(checkDestination(path, force), file.Sync()); err != nil {
		return err
	}
	if old, err := os.Stat(path); err == nil {
		if err := file.Chmod(old.Mode().Perm()); err != nil {
			return err
		}
	}
	err := sidefile.Forget(path)
	// SQLite would replay these over the new file, and corrupt it.
	for _, suffix := range []string{"-wal", "-shm", "-journal"} {
		err = errors.Join(err, os.RemoveAll(path+suffix))
	}
	if err := errors.Join(err, durable.SyncDir(filepath.Dir(path))); err != nil {
		return err
	}
	if force {
		return file.Replace()
	}
	return file.Link()
}
