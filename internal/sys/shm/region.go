// Package shm is the memory that the processes of one node share. It owns the layout of the
// control blocks, Node and Database, which hold the commit gate, positions and requests to the
// drivers. It also owns the Region, the mapped file that holds one control block, and the file
// locks by which processes pick who drives. The node, capture and the shim use it.
//
// A control block lives as long as some process has its region open, as SQLite's -shm file
// does. The first process to arrive clears it, so nothing in it outlasts a restart.
//
// Region.mu and Notifier.mu are leaves: no other mutex is taken while either is held, and no
// file lock is waited for.
package shm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Flag is a fact about a process that ends when the process does. Each flag is a lock on the
// byte of the region's file at that offset, so the values must not change.
type Flag int64

// The flags.
const (
	present   Flag = iota // shared: the process has the region open
	Runner                // exclusive: the process drives the lease, or the database
	Eligible              // shared: the process drives a database that could lead
	Unflushed             // shared: the process drives a database that has yet to stop leading and flush
	departing             // exclusive: the process is stopping, and others that stop wait their turn
	Command               // exclusive, by Hold: the command of `walrust run` may be writing the database
	Withdrawn             // shared: the process is a proxy whose application does not answer, so the node must not claim
	flagCount
)

// Region is a mapped file that holds a control block of type T. A process opens each file at
// most once. It is safe for concurrent use.
type Region[T any] struct {
	Control *T

	path   string
	memory []byte
	// lockFD carries the flags. It is not the descriptor that was mapped, because a mapping
	// would keep the locks after Close.
	lockFD int

	mu      sync.Mutex
	holders [flagCount]int // how many in this process have each flag raised; guarded by mu
}

// layout is the content of a region's file.
type layout[T any] struct {
	version atomic.Uint64
	control T
}

// Open maps the file at path, and clears it if no other process has it open.
func Open[T any](path string) (*Region[T], error) {
	file, err := durable.OpenFile(path, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	r := &Region[T]{path: path}
	if r.lockFD, err = LockFiles.Open(path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if err := r.join(file); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), r.Close())
	}
	return r, nil
}

// joinTimeout bounds the wait for another process that is clearing the file.
const joinTimeout = 5 * time.Second

// join raises the present flag and maps the file. A process that can lock that flag
// exclusively is alone, so it clears the file first, and then downgrades its lock.
func (r *Region[T]) join(file *os.File) error {
	size := int(unsafe.Sizeof(layout[T]{}))
	for start := time.Now(); ; time.Sleep(time.Millisecond) {
		if r.lock(present, unix.F_WRLCK) == nil {
			if err := zeroFile(file, size); err != nil {
				return err
			}
		}
		err := r.lock(present, unix.F_RDLCK)
		if err == nil {
			break
		}
		if time.Since(start) > joinTimeout {
			return fmt.Errorf("lock it: %w", err)
		}
	}
	if info, err := file.Stat(); err != nil || info.Size() < int64(size) {
		return errors.Join(err, errOtherLayout)
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	_ = unix.Madvise(memory, unix.MADV_RANDOM) // so that the pages which nobody uses cost nothing
	mapped := (*layout[T])(unsafe.Pointer(&memory[0]))
	if mapped.version.Load() != layoutVersion {
		return errors.Join(errOtherLayout, unix.Munmap(memory))
	}
	r.Control, r.memory = &mapped.control, memory
	return nil
}

// zeroFile writes a control block of zeros. It reserves the disk blocks, so that a full disk
// fails here and not as a SIGBUS in the middle of a commit.
func zeroFile(file *os.File, size int) error {
	fresh := binary.NativeEndian.AppendUint64(nil, layoutVersion)
	if zeroRange(file, size) != nil {
		fresh = append(fresh, make([]byte, size-len(fresh))...)
	}
	_, err := file.WriteAt(fresh, 0)
	return err
}

var errOtherLayout = errors.New("another version of walrust has it open: stop that process first")

// TryRun takes the Runner flag until Close, and reports false if another process has it.
func (r *Region[T]) TryRun() bool { return r.lock(Runner, unix.F_WRLCK) == nil }

// StopRunning gives the Runner flag up.
func (r *Region[T]) StopRunning() { _ = r.lock(Runner, unix.F_UNLCK) } // an unlock cannot conflict

// TryDepart makes this the one process that is stopping, until Close. It reports false while
// another process is.
func (r *Region[T]) TryDepart() bool { return r.lock(departing, unix.F_WRLCK) == nil }

// Alone reports whether no other process has the region open.
func (r *Region[T]) Alone() bool { return !r.heldElsewhere(present) }

// Set raises or lowers a shared flag on behalf of one holder. *held records whether that
// holder has it raised, and is guarded by the region's mutex. Set reports whether *held
// changed.
func (r *Region[T]) Set(flag Flag, held *bool, up bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if *held == up {
		return false
	}
	*held = up
	if up {
		r.holders[flag]++
		_ = r.lock(flag, unix.F_RDLCK) // shared locks never conflict
		return true
	}
	r.holders[flag]--
	if r.holders[flag] == 0 {
		_ = r.lock(flag, unix.F_UNLCK)
	}
	return true
}

// Any reports whether any holder in any process has the flag raised.
func (r *Region[T]) Any(flag Flag) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.holders[flag] > 0 || r.heldElsewhere(flag)
}

// Close drops this process's flags, so that others no longer count it. Control stays mapped.
func (r *Region[T]) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return LockFiles.Close(r.lockFD)
}

// Unmap unmaps Control, which must not be used again.
func (r *Region[T]) Unmap() error { return unix.Munmap(r.memory) }
