// Package cext is the shim between SQLite and a node: the VFS in C, and the Go
// functions that it calls. It reaches SQLite only through the table of functions
// given to an extension, so it links no SQLite of its own.
//
// It has no Go API. Go programs import package vfs, and cmd/loadvfs builds the
// loadable library. Both enter through extension.h; SQLite makes every other call.
//
// # The C files
//
// A module is a header and, usually, the C file of the same name. A file includes the
// header of each module that it uses, and uses only modules that are listed before it.
//
// Types and constants:
//
//	sqlite_abi.h         the part of SQLite's ABI that the shim uses
//	formats.h            sizes and offsets in SQLite's files
//	atomics.h            atomic loads and stores
//	handoff.h            what a copy of the library shares with its successor after a fork
//
// The process, and its databases:
//
//	host.c               the host's SQLite: its functions and its default VFS
//	process.c            the clock and the environment
//	control.c            the control blocks, which a node's processes share
//	fork.c               whether this is a forked child; the fork lock; descriptors that a child closes
//	child_errors.c       error reports in a child
//	registry.c           the paths given to walrust_register
//	write_queue.c        first come, first served for the write lock
//	database.c           wr_database: one replicated database
//	sqlite_calls.c       calls into SQLite for Go
//	private.c            the node's private connection
//	successor.c          loads a fresh copy of the library in a child
//	imports.c            redirects the host's calls of libc functions
//	stopping.c           stops the nodes before a signal ends the process
//	signals.c            blocks the host's signals while a thread is in Go
//
// Open files:
//
//	frames.c             joins a transaction's WAL writes
//	checksums.c          completes the WAL checksums that old SQLite leaves out
//	file.h               wr_file: the state of one open file
//	forward.c            passes calls on to the default VFS
//	open_files.c         the list of open main files
//
// Go:
//
//	go.h                 the exported functions of this package's Go files, and WR_GO
//
// The VFSes:
//
//	refusals.c           refuses an operation and reports why
//	read.c               xRead, and the schema cookie after a rewind
//	layers.c             refuses codecs and shims that change pages
//	gate.c               the commit gate, and the waits for durability
//	superjournal.c       commits that span several files
//	restart.c            WAL restarts
//	wal.c                the I/O methods of a WAL
//	locks.c              xShmLock: where reads and writes begin and end
//	first_transaction.c  the first transaction of an empty file
//	binding.c            binds a main file to its database
//	main_file.c          the I/O methods of a main file
//	remote.c             the "walrust-remote" VFS
//	vfs.c                the "walrust" VFS
//	lifecycle.c          the handlers for fork and exit
//	extension.c          the entry points and the SQL functions
//
// The Go files are one layer, in the place of go.h. Only the modules after it call Go,
// and Go calls only the modules before it. Control comes back to the top only through
// SQLite: the node's private connection opens through the "walrust" VFS like any other.
//
// # One commit
//
//  1. SQLite takes a read lock. wr_shm_lock (locks.c) calls wr_begin_read (gate.c), which
//     with reads=durable waits until the snapshot is durable.
//  2. SQLite asks for the write lock. begin_write (locks.c) makes the first pass of the gate, wr_admit
//     (gate.c), which records the epoch. It then takes the write queue and the lock.
//  3. SQLite writes frames. wal_write (wal.c) buffers them (frames.c). At the commit frame it
//     makes the second pass of the gate, wr_begin_commit, on the same epoch, and writes the buffer out.
//  4. SQLite publishes the commit in the wal-index, and drops the write lock. Just before the
//     lock goes, end_write (locks.c) counts the commit in the control block with wr_end_commit.
//     That count is the commit's serial. Then wr_announce_commit wakes the goroutine that
//     streams to followers, if it is waiting, and the next writer gets the queue.
//  5. SQLite sends SQLITE_FCNTL_COMMIT_PHASETWO. file_control (main_file.c) calls
//     wr_await_commit, which returns at once for durability=async. Otherwise it calls
//     walrustAwaitCommit (callbacks.go), and the node waits until the serial meets the
//     connection's durability option.
//
// The shim passes no pages to Go. Package capture reads them from the WAL.
//
// # Locks
//
// An application's thread takes locks in this order. docs/architecture.md has the order for
// the node's own goroutines, which only try SQLite's file locks, or wait a limited time.
//
//  1. SQLite's mutex for an application's connection. It guards that connection's wr_files.
//  2. A wal-index read lock, the write queue, the write lock, and for a WAL restart the
//     checkpoint lock and the other read locks. A checkpoint takes the checkpoint lock before
//     the write lock. That cannot deadlock with a restart, because the shim only tries these
//     locks, and a refusal is SQLITE_BUSY.
//  3. In Go, setupMu (process.go) or selfTest (selftest.go) during an open; the node's
//     registry and capture.File's mutex during an open or a close; and in a wait or a pragma
//     only mutexes under which no other lock is taken.
//     In a forked child, which does not call Go, load_mutex (successor.c).
//  4. The fork lock, in_sqlite (fork.c). Go holds it for reading around each call that may take
//     one of SQLite's mutexes. A fork takes it for writing, and waits at most 5 seconds for it.
//  5. SQLite's mutex for the node's private connection.
//  6. start_mutex (extension.c), which guards the registration of the VFSes.
//  7. One of these: SQLite's global mutexes; a write queue's mutex; the mutex of open_files.c,
//     which guards its list; the mutex of child_errors.c, which guards the last error. The shim
//     calls neither Go nor SQLite while it holds one of the last three.
//
// The control blocks, and the lists of databases and of registrations, use only atomics.
package cext
