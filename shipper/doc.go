// Package shipper writes a database's log in the bucket, and keeps the local file and that
// log together. It has two engines:
//
//   - A [Replica] follows the log, fences it when the node becomes the leader, ships
//     batches, and rejoins a file that has left the log's history.
//   - A [Compactor] merges batches into ranges and snapshots, and prunes what has expired.
//
// # For users
//
// [Compact] runs one pass of compaction, with [CompactOptions] and [CompactResult]. It needs
// only access to the bucket, and is safe for concurrent use.
//
// # Not for users
//
// Every other name is exported only for walrust's own packages, needs a value that only
// they can build, and may change in any release. The node's database driver and the
// simulation call them.
//
// The package has no locks. Each engine serves one goroutine, starts none of its own, and
// reads time only from its log's clock, so a simulation can run it.
//
// # The fence rules
//
// The lease only says who should write. These rules give the log one history, whatever
// any clock says:
//
//  1. Persist an epoch on disk before using it.
//  2. Catch up to the head of the log. Yield if the head is from a later epoch.
//  3. Put the epoch's first batch, the fence, if its key is free. If not, go back to 2.
//  4. List the log after the fence, and yield if anything is there.
//  5. Put one batch at a time, each only if its key is free. Yield if another has the key.
//  6. Never prune the newest batch, and leave an empty marker in the place of a fence.
package shipper
