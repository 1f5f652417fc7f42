// Package election decides which node should write. It owns three kinds of record in the
// bucket: the lease (leader.json), one record for each epoch (epochs/), and the followers'
// registrations (nodes/). Which node did write is decided by the log; see package shipper.
//
// # For users
//
// [Leader], [Followers] and [Epochs] read those records, and [Promote] moves the lease to
// another node. They need only access to the bucket, and are safe for concurrent use.
// With them come their options, [LeaderInfo], [FollowerInfo], [Epoch], [ErrNoLease] and
// [ErrSolo].
//
// # Not for users
//
// Every other name is exported only for walrust's own packages, needs a value that only
// they can build, and may change in any release. The node's lease driver and the
// simulation step an [Elector]. The client, the HTTP servers and the change feed read
// the records.
//
// The package has no locks and starts no goroutine.
package election
