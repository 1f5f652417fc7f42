package sidefile

import (
	"fmt"
	"io"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// CheckUnused refuses a path that a restore must not replace, even by force. It opens and closes the
// database's files, so this process must not open the database meanwhile.
func CheckUnused(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: give -o the name of a file", path)
	}
	// SQLite locks the first two, and every process of a walrust node locks the third.
	for _, name := range []string{path, path + "-shm", ControlPath(path)} {
		// This check comes first. The probe for other processes cannot see this process's
		// POSIX locks, and would drop them all when it closes its descriptor.
		if openInThisProcess(name) {
			return fmt.Errorf("%s is open in this process: close it and call vfs.Shutdown first, or restore to another file", path)
		}
		if lockedByAnotherProcess(name) {
			return fmt.Errorf("%s is open in another process: stop that first, or restore to another file", path)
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
