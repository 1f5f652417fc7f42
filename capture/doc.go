// Package capture keeps one database file in step with its log: it seals local
// commits into batches, and applies batches to the live file. Package node opens a
// File for each database that its process runs, and package shipper drives it.
//
// None of the names here are for users, and the compatibility promise does not cover
// them. They are exported for walrust's other packages.
//
// The database is its own queue. Between seals only the numbers of the changed pages
// are kept, and a seal reads each such page once, from a pinned snapshot.
//
// A position.Tracker makes the decisions and does no I/O of its own, so the simulation
// runs it too. Package sidefile keeps what must outlive the process. The parts of a File
// read and write pages as the tracker decides:
//
//	connection    the private connection to SQLite
//	examiner      compares the file with its saved state, at open
//	sealer        cuts commits into batches
//	recorder      cuts commits into records, on a leader with a peer link
//	applier       writes batches and records, on a follower
//	checkpointer  keeps the WAL short
//	rejoiner      returns a file to the log
//	parker        lets go of a file that nobody has open
//
// An outside.Watcher follows the writers that do not load the shim.
//
// The order of locks is File.mu, then SQLite's locks on the WAL, then the lock of the
// node's tail.Log and any that Config.Changed takes.
package capture
