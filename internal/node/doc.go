// Package node runs replicated databases inside a host process. The shim calls Open, and
// then a Conn for each wait and pragma; package vfs calls Shutdown.
//
// A node is one directory under one replica URL, in any number of processes. File locks pick
// the one process that runs its lease, and the one that runs each database. The others stand
// by, and make their requests through control blocks in shared memory (package shm).
//
// This package owns the life of nodes and databases in a process, and starts their parts:
//
//	local       what those parts share: identity, control blocks, statuses
//	volume      who the node is: its default id, its directory, its claims
//	lease       the lease driver, which runs the elector
//	database    the database driver, which runs capture and the shipper
//	ack         when a commit is acknowledged
//	link        the node's end of the peer link
//	membership  members, gathering before a takeover, registration
//	streaming   commits over the peer link
//	status      the status pragma, the admin routes, events
//	hints       fewer polls for a follower with many databases
//	task        supervised goroutines
//
// Lock order: the registry's lock comes first, before any lock of the packages above. It is
// held while goroutines are stopped and waited for, so no supervised goroutine may take it.
// The locks of a databaseSet and an fsyncGroup are last: no other is taken under them.
package node
