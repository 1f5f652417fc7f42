package dirstore

import (
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// zfsMagic is ZFS's type in statfs, which the kernel's headers lack.
const zfsMagic = 0x2fc12fc1

// ageOf is store.Object's Age. It is 0 unless the file system is known to be local, because
// a file server stamps files by a clock of its own.
func ageOf(f *os.File, info fs.FileInfo) time.Duration {
	var system unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &system) != nil {
		return 0
	}
	switch system.Type {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfsMagic:
		return max(time.Since(info.ModTime()), 0)
	}
	return 0
}
