package tail

import (
	"os"

	"golang.org/x/sys/unix"
)

// dataFile does not wait for its times to reach the disk.
type dataFile struct{ *os.File }

func (f dataFile) Sync() (err error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = unix.Fdatasync(int(fd)) }); closed != nil {
		return closed
	}
	return err
}
