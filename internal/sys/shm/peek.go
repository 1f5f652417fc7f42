package shm

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// InUse reports whether any process, this one included, has the region at path open. It takes no lock.
func InUse(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return !errors.Is(err, os.ErrNotExist)
	}
	defer file.Close()
	return !(&Region[Node]{lockFD: int(file.Fd())}).Alone()
}

// Peek calls read with the control block at path, mapped read-only, and reports whether it
// did. It does so only if some process has the region open. It takes no lock, so those
// processes behave as if nobody had looked.
func Peek[T any](path string, read func(*T)) bool { return InUse(path) && PeekLast(path, read) }

// PeekLast is Peek that also reads what the last process left in a region that nobody has open.
// After a crash of the machine, that may be any mixture of earlier contents.
func PeekLast[T any](path string, read func(*T)) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	size := int(unsafe.Sizeof(layout[T]{}))
	if info, err := file.Stat(); err != nil || info.Size() < int64(size) {
		return false
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(memory) }()
	mapped := (*layout[T])(unsafe.Pointer(&memory[0]))
	if mapped.version.Load() != layoutVersion {
		return false
	}
	read(&mapped.control)
	return true
}
