package sidefile

import "syscall"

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
