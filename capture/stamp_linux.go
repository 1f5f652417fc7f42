package capture

import "syscall"

// stamp changes whenever a file is written or replaced.
type stamp struct {
	Inode    uint64
	Size     int64
	Modified int64
}

// stampOf returns the zero stamp for a missing file.
func stampOf(path string) stamp {
	var st syscall.Stat_t
	if syscall.Stat(path, &st) != nil {
		return stamp{}
	}
	return stamp{Inode: st.Ino, Size: st.Size, Modified: st.Mtim.Nano()}
}
