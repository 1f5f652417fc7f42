package sidefile

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Stamp changes whenever a file is written or replaced.
type Stamp struct {
	Inode    uint64
	Size     int64
	Modified int64 // in nanoseconds since 1970
}

// StampOf returns the zero Stamp for a missing file.
func StampOf(path string) Stamp {
	var st syscall.Stat_t
	if syscall.Stat(path, &st) != nil {
		return Stamp{}
	}
	return Stamp{Inode: st.Ino, Size: st.Size, Modified: st.Mtim.Nano()}
}

// Birth tells a file from every copy of it, even one that has been given its inode again.
type Birth struct {
	Inode uint64
	Born  int64 // in nanoseconds since 1970
}

// BirthOf returns the zero Birth if the file system does not keep the time.
func BirthOf(path string) Birth {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_INO|unix.STATX_BTIME, &st) != nil || st.Mask&unix.STATX_BTIME == 0 || st.Btime.Sec == 0 {
		return Birth{}
	}
	return Birth{Inode: st.Ino, Born: st.Btime.Sec*1e9 + int64(st.Btime.Nsec)}
}
