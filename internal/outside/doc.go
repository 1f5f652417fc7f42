// Package outside follows the programs that write a database without the shim, so that a seal
// reads only the pages that they change. A capture.File has one Watcher, and calls it under its
// own lock. This package has no mutex, and takes SQLite's locks through a wal.DB.
//
//	Watcher    chooses the form of the hold on the WAL, and counts those programs' commits
//	notes      keeps the hold, and the journal across their restarts of the WAL
//	restarter  checkpoints a long WAL, so that it can restart
//	pause      delays their transactions meanwhile
//
// Only notes decides which pages a seal reads. A mistake in the others costs time or space.
package outside
