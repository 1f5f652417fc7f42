package shm

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Peek lends look the board at path, for reading only, if another process has it open.
// It takes no lock, so those processes behave as if nobody had looked.
func Peek[T any](path string, look func(*T)) (found bool) {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	size := int(unsafe.Sizeof(layout[T]{}))
	if info, err := file.Stat(); err != nil || info.Size() < int64(size) || (&Region[T]{locks: int(file.Fd())}).Alone() {
		return false
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(memory) }()
	mapped := (*layout[T])(unsafe.Pointer(&memory[0]))
	if found = mapped.version.Load() == layoutVersion; found {
		look(&mapped.shared)
	}
	return found
}
