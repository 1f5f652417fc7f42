// Package position holds the decisions of package capture: where a database file stands
// in its log, and so what may be sealed, streamed, applied, shipped and acknowledged.
//
// Its Tracker reads no pages and no clock, and reaches the disk only through interfaces.
// capture.File runs it on real files, and the simulation runs it on a model of a disk.
// The package has no locks: capture.File holds its own around each call.
//
//	tracker.go  the log's identity, shipping, acknowledging and the gate
//	open.go     the comparison of a file with its saved state
//	lead.go     sealing, and streaming the open batch
//	follow.go   applying batches and records
//	rejoin.go   returning to the log after the position is lost
package position
