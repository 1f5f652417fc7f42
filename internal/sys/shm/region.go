// Package board is the memory that the processes of one node share: the commit
// gate, positions, and requests to whichever process does the node's work.
//
// A board lives as long as some process has it open, as SQLite's -shm file
// does. The first process to arrive clears it, so nothing on it outlasts a
// restart of the machine.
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

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store/counted"
)

// layoutVersion changes with any change to Lease or Database.
const layoutVersion = 1

// Node is the board of a node. cext/shim.h mirrors the fields up to Commit.
type Node struct {
	Epoch    atomic.Uint64 // the epoch that the node holds, or 0
	Deadline atomic.Int64  // when the gate closes, by clock.System's Elapsed
	Draining atomic.Uint64 // 1 while the node refuses writes in order to step down
	Commit   NotifierWord  // rung by a commit that finds its database Watched

	Promise        atomic.Uint64 // the highest epoch seen, once that is on disk
	CountedVersion atomic.Uint64 // the version of the roster whose acknowledgements count, or 0
	Followers      atomic.Int64  // among that roster's members
	// Needs has a bit for each quorum.Need that a connection has asked for.
	Needs         atomic.Uint32
	LeaderChanges atomic.Uint64 // rises when the lease names another leader, or none
	Link          Value[[2 << 10]byte]
	Admin         Value[[256]byte] // the address that is bound
	Counts        Counts

	RejectedEpoch atomic.Uint64 // the highest epoch under which a database refused to lead
	Active        atomic.Bool   // a batch has shipped since the elector last looked
	ReadLease     Request       // read the lease now
	Abdicate      Request
	Election      NotifierWord // rung for the process that runs the lease
	Work          NotifierWord // rung for the processes that run the databases
	Progress      NotifierWord // rung by both
	Status        Value[[16 << 10]byte]

	// Batches by group of databases: as this node counts them while it leads, and
	// as the lease last told. A LeaseHints of 0 is no information.
	Shipped, LeaseHints [Groups]atomic.Uint64
	Used                [Groups]atomic.Bool // groups in which a process has opened a database
	UsedCount           atomic.Int64
	ChangesPending      atomic.Bool // Shipped should reach the lease before the next renewal
}

// Counts is what a node has done since its board was cleared.
type Counts struct {
	RecordsSent, BytesSent atomic.Uint64
	StreamsRejected        atomic.Uint64 // streams refused for their epoch
	Yields                 atomic.Uint64 // times that a log refused the node's epoch
	LoggedEpoch            atomic.Uint64
	Store                  counted.Counts
}

// Groups is how many groups the names of databases are hashed into.
const Groups = 256

// Database is the board of one file. cext/shim.h mirrors the fields up to RefusedBacklog.
type Database struct {
	Gate             atomic.Uint64 // the epoch whose fence is in the log, or 0
	Commits          atomic.Uint64 // commits through the gate
	Committing       atomic.Uint64 // 1 from the gate until Commits has counted the commit
	Sealed           atomic.Uint64 // how many of Commits are in batches
	Durable          atomic.Uint64 // how many of Commits are in the log
	Pressure         atomic.Uint64 // unshipped bytes, in thousandths of their bound
	Rewinds          atomic.Uint64 // times that the file's history was replaced
	PositionVerified atomic.Uint64 // 1 while the file's place in the log is known
	HoldUntil        atomic.Int64  // writers wait until then for a durable reader
	Fsyncs           atomic.Uint64 // 1 once a connection has used durability=fsync
	Following        atomic.Uint64 // 1 if the file has followed the log since it last led
	Safe             atomic.Uint64 // how many of Commits enough members hold
	ShowsUnsafe      atomic.Uint64 // 1 while a follower shows streamed commits that could still be lost
	Watched          atomic.Uint64 // 1 while the runner waits for a commit to stream
	Lag              atomic.Uint64 // as Pressure, for what members have yet to acknowledge

	RefusedNotLeader, RefusedBacklog atomic.Uint64 // attempts to write
	AckWaits                         Latencies

	// Acked[n] is how many of Commits n followers or more hold, and InSync how many could acknowledge now.
	Acked          [quorum.MaxFollowers + 1]atomic.Uint64
	InSync         atomic.Int64
	DurableReaders atomic.Bool // a connection has used reads=durable

	Examined atomic.Bool // the file has been checked since the board was cleared

	WantedDurable   atomic.Uint64 // how many of Commits somebody is waiting to see in the log
	Waits           atomic.Uint64 // commits that have waited for the log
	PollNow         atomic.Bool   // poll now
	Parked          atomic.Bool   // the runner has let go of the file, and connections must wait
	Batches         atomic.Uint64 // how many are sealed, or 0 while the file is not linked
	Floor           atomic.Uint64 // how many of them are on record as being in the main file
	DurableAtRewind atomic.Uint64 // Durable at the last rewind
	Sync            Request
	Owner           Value[[3 << 10]byte] // which node the file belongs to
	Status          Value[[5 << 10]byte]
	Followers       Value[[4 << 10]byte] // the streams that it serves
}

// Request asks for a piece of work that serves all who asked before it began.
type Request struct{ Asked, Done atomic.Uint64 }

// Pending returns the ticket to store in Done after the work, if there is any.
func (r *Request) Pending() (ticket uint64, ok bool) {
	ticket = r.Asked.Load()
	return ticket, ticket > r.Done.Load()
}

// Raise lifts counter to value, unless it is already higher.
func Raise(counter *atomic.Uint64, value uint64) {
	for old := counter.Load(); old < value && !counter.CompareAndSwap(old, value); old = counter.Load() {
	}
}

// Flag is a fact about a process that ends with that process. Each is a lock on
// one byte of the board's file.
type Flag int64

// The flags. Only one process at a time is the Runner.
const (
	present Flag = iota
	Runner
	Eligible // the process runs a database that could lead
	Leading  // the process runs a database that has yet to stop and flush
	departing
	flagCount
)

// Region is an open board. A process opens each at most once.
type Region[T any] struct {
	Control *T

	memory []byte
	locks  int // a descriptor that is not mapped, since a mapping would keep its locks
	mu     sync.Mutex
	raised [flagCount]int
}

type layout[T any] struct {
	version atomic.Uint64
	shared  T
}

// Open joins the board at path, and clears it if no other process has it open.
func Open[T any](path string) (*Region[T], error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	b := &Region[T]{}
	if b.locks, err = LockFiles.Open(path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if err := b.join(file); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), b.Close())
	}
	return b, nil
}

const joinWait = 5 * time.Second

func (b *Region[T]) join(file *os.File) error {
	size := int(unsafe.Sizeof(layout[T]{}))
	for start := time.Now(); ; time.Sleep(time.Millisecond) {
		if b.lock(present, unix.F_WRLCK) == nil {
			if err := blank(file, size); err != nil {
				return err
			}
		}
		if err := b.lock(present, unix.F_RDLCK); err == nil {
			break
		} else if time.Since(start) > joinWait {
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
	b.Control, b.memory = &mapped.shared, memory
	return nil
}

// blank clears a board. It reserves the blocks, so that a full disk fails here and
// not as a signal in the middle of a commit.
func blank(file *os.File, size int) error {
	fresh := binary.NativeEndian.AppendUint64(nil, layoutVersion)
	if zeroRange(file, size) != nil {
		fresh = append(fresh, make([]byte, size-len(fresh))...)
	}
	_, err := file.WriteAt(fresh, 0)
	return err
}

var errOtherLayout = errors.New("another version of walrust has it open: stop that process first")

// TryRun makes this process the runner, unless another is.
func (b *Region[T]) TryRun() bool { return b.lock(Runner, unix.F_WRLCK) == nil }

// TryDepart makes this the one process that is leaving, until Close, unless another is.
func (b *Region[T]) TryDepart() bool { return b.lock(departing, unix.F_WRLCK) == nil }

// Alone reports whether no other process has the board open.
func (b *Region[T]) Alone() bool { return !b.heldElsewhere(present) }

// Set raises or lowers a flag for one holder, whose state *held records. It
// reports whether that changed anything.
func (b *Region[T]) Set(flag Flag, held *bool, up bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if *held == up {
		return false
	}
	*held = up
	if up {
		b.raised[flag]++
		_ = b.lock(flag, unix.F_RDLCK) // shared locks never conflict
	} else if b.raised[flag]--; b.raised[flag] == 0 {
		_ = b.lock(flag, unix.F_UNLCK)
	}
	return true
}

// Any reports whether any holder in any process has the flag raised.
func (b *Region[T]) Any(flag Flag) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.raised[flag] > 0 || b.heldElsewhere(flag)
}

// Close leaves the board and drops this process's flags. Shared stays mapped.
func (b *Region[T]) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return LockFiles.Close(b.locks)
}

// Unmap ends all use of Shared.
func (b *Region[T]) Unmap() error { return unix.Munmap(b.memory) }
