package shm

import (
	"sync/atomic"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store/counted"
)

// layoutVersion must rise with any change to the size, order or meaning of the fields of
// Node or Database. Processes of different releases share a control block if it is equal.
const layoutVersion = 1

// The comments below name these writers and readers:
//
//   - the shim: the VFS in C, on the application's threads, in any process of the node;
//   - a connection: the Go code behind the shim's calls and the pragmas, in any process;
//   - the lease driver, with the membership, in the one process that holds the Runner flag of the Node's region;
//   - the database driver, in the one process that holds the Runner flag of a Database's region.
//     What it writes by way of capture.File, the timer there may write too. The streaming
//     producer, sender and receiver are also in that process.
//
// No lock guards a field: each is atomic. Times are nanoseconds of clock.System's Elapsed.
// A flag that the shim reads is a Uint64 that holds 0 or 1.

// Node is the control block of a node. cext/control.h mirrors the fields up to Commit.
type Node struct {
	// Epoch is the epoch of the lease that the node holds, or 0. The lease driver writes
	// it, and a shutdown clears it. The gate, connections and database drivers read it.
	Epoch atomic.Uint64
	// Deadline is when the gate closes unless the lease is renewed. The lease driver
	// writes it, before Epoch. The gate, connections and the admin routes read it.
	Deadline atomic.Int64
	// Draining is 1 while the node refuses writes in order to step down. The lease driver
	// writes it. The gate reads it, and so do the database drivers, which then flush.
	Draining atomic.Uint64
	// Commit is notified by the shim after a commit on a database that is Watched. It wakes
	// the producers of package streaming.
	Commit NotifierWord

	// Promise is the highest epoch that the node has seen and recorded on disk. tail.Store
	// writes it in any process, under its file lock. Every acknowledgement reads it.
	Promise atomic.Uint64
	// CountedVersion is the version of the member set whose acknowledgements count, or 0
	// if none do. The lease driver writes it. Database drivers and connections read it.
	CountedVersion atomic.Uint64
	// Followers is how many members of that set are followers. The lease driver writes it.
	// A connection reads it to work out how many acknowledgements its commit needs.
	Followers atomic.Int64
	// Needs has a bit for each quorum.Need that a connection has asked for. Connections set
	// bits as they open, and none is cleared. The lease driver reads it to manage members.
	Needs atomic.Uint32
	// LeaderChanges rises when the lease names another leader, or none. The lease driver
	// adds to it. A streaming receiver reads it to drop its stream from the old leader.
	LeaderChanges atomic.Uint64
	// Link is the state of the peer link's listener. The lease driver writes it, and any
	// process reads it.
	Link Value[[2 << 10]byte]
	// Admin is the address at which the admin routes listen, or "". The lease driver writes
	// it, and the status shows it.
	Admin Value[[256]byte]
	// Counts is written by every process, and read for metrics and log events.
	Counts Counts

	// RejectedEpoch is the highest epoch under which the node must not lead, because a log
	// or a member has seen it. Database drivers and gathering raise it. The lease driver
	// reads it, and gives up a lease whose epoch is not higher.
	RejectedEpoch atomic.Uint64
	// Active says that a batch has shipped lately, or that commits wait to. Database drivers and
	// timers set it. The lease driver clears it as it reads it.
	Active atomic.Bool
	// ReadLease asks the lease driver to read the lease now. Any process may ask.
	ReadLease Request
	// Abdicate asks the lease driver to hand the lease over. Any process may ask.
	Abdicate Request
	// Election wakes the lease driver. Whoever has left work for that driver notifies it.
	Election NotifierWord
	// Work wakes the database drivers. Connections and the lease driver notify it.
	Work NotifierWord
	// Progress wakes the connections that wait for a commit, a role or a request. Both
	// kinds of driver notify it, and so do the streaming sender, after an acknowledgement, and
	// the receiver, after it has applied a record.
	Progress NotifierWord
	// Status is the lease as last seen, and the lease driver's last error. The lease driver
	// writes it, and any process reads it.
	Status Value[[16 << 10]byte]

	// The remaining fields spare a follower from polling each of many databases. The leader
	// publishes in the lease how many batches each group of databases has shipped.

	// Shipped counts the batches that this node has shipped, by group. Database drivers add
	// to it. The lease driver copies it into the lease, and the metrics show its sum.
	Shipped [Groups]atomic.Uint64
	// LeaseHints holds each group's count from the lease, as epoch<<32 | count, or 0 if the
	// lease has no counts. The lease driver writes it. A database driver that follows polls
	// the log when its group's hint changes.
	LeaseHints [Groups]atomic.Uint64
	// Used marks each group in which a database has been opened. The opening process sets it.
	Used [Groups]atomic.Bool
	// UsedCount is how many groups are Used. The process that marks a group adds to it. The
	// drivers read it, and rely on hints only if there are more than a few.
	UsedCount atomic.Int64
	// ChangesPending asks for Shipped to reach the lease before the next renewal. A database
	// driver sets it when a quiet database ships. The lease driver clears it as it acts.
	ChangesPending atomic.Bool
}

// FullPressure is a database's Pressure when its spool has reached max_unshipped.
const FullPressure = 1000

// SpoolFull reports whether the spool has reached max_unshipped.
func (d *Database) SpoolFull() bool { return d.Pressure.Load() >= FullPressure }

// Groups is how many groups the names of databases are hashed into.
const Groups = 256

// Counts is what a node has done since its control block was cleared.
type Counts struct {
	// RecordsSent and BytesSent count what the senders have streamed on the peer link.
	RecordsSent, BytesSent atomic.Uint64
	// StreamsRejected counts the streams that the receivers refused for an old epoch.
	StreamsRejected atomic.Uint64
	// Yields counts the times that a database driver found the node's epoch refused by a log.
	Yields atomic.Uint64
	// LoggedEpoch is the epoch of the last epoch_changed event. Only the lease driver uses
	// it, so that a process which takes over does not log the event again.
	LoggedEpoch atomic.Uint64
	// Store counts the requests to the bucket, from every process.
	Store counted.Counts
}

// Database is the control block of one file. cext/control.h mirrors the fields up to RefusedBacklog.
//
// Commits numbers the commits on this node: a commit's number is its serial. Sealed, Durable,
// Safe, Acked, WantedDurable and DurableAtRewind are serials too. Each covers every commit
// up to and including its value.
type Database struct {
	// FencedEpoch is the epoch whose fence is in the log, while the file leads, or 0. It is the
	// database's half of the commit gate: the database driver "opens the gate" by storing it. The
	// node's half is Epoch, Deadline and Draining, and a commit passes only if both halves agree.
	FencedEpoch atomic.Uint64
	// Commits is the serial of the latest commit. The shim adds one for each commit. The
	// database driver adds to it too, for one that the shim did not count. All read it.
	Commits atomic.Uint64
	// Committing is 1 from a commit's second pass of the gate until Commits counts that commit. The shim
	// writes it under SQLite's write lock, and the database driver clears it if the writer
	// has died. Whoever needs Commits to cover all that the file shows waits for 0.
	Committing atomic.Uint64
	// Sealed is the last commit that is in a batch. The database driver writes it. The gate
	// reads it to refuse writes when too many commits are unsealed.
	Sealed atomic.Uint64
	// Durable is the last commit that is in the bucket's log. The database driver raises it.
	// Commits that wait, durable reads and the last close read it.
	Durable atomic.Uint64
	// Pressure is the size of the spool, in thousandths of max_unshipped. The database driver
	// writes it. The gate slows writers as it nears 1000, and then refuses them.
	Pressure atomic.Uint64
	// Rewinds counts the times that a rejoin has replaced the file's history. The database
	// driver adds to it. The shim and connections read it to learn that a commit of theirs
	// may be lost, or that a cached schema is stale.
	Rewinds atomic.Uint64
	// PositionVerified is 1 once the file's position has been checked against the log. The
	// database driver writes it. An open waits for it. Until then the shim keeps the
	// application from restarting the WAL, which may be needed as proof of that position.
	PositionVerified atomic.Uint64
	// HoldUntil is a time until which the shim holds writers back, or 0. A connection sets it
	// so that its durable read can start, and the database driver so that the WAL can restart.
	HoldUntil atomic.Int64
	// Fsyncs is 1 once any connection has asked for durability=fsync. That connection sets
	// it as it opens. The shim reads it, and then syncs the file before a WAL restart.
	Fsyncs atomic.Uint64
	// Following is 1 if the file has followed the log since it last led. The database driver
	// writes it. A durable read needs either this or an open gate.
	Following atomic.Uint64
	// Safe is the last commit that enough members hold to survive any failover. ack.Tracker
	// raises it. Durable reads accept it in place of Durable.
	Safe atomic.Uint64
	// ShowsUnsafe is 1 while a follower's file shows streamed commits that a failover could
	// still lose. capture.File writes it. Durable reads wait for 0.
	ShowsUnsafe atomic.Uint64
	// Watched is 1 while the streaming producer waits for a commit. The producer sets it. At
	// the next commit the shim clears it, and notifies Node.Commit.
	Watched atomic.Uint64
	// Lag is how far members are behind in acknowledging, on the scale of Pressure but always
	// below 1000. The streaming producer writes it. The gate slows writers by the higher of the two.
	Lag atomic.Uint64

	// RefusedNotLeader and RefusedBacklog count the writes that the gate refused, by reason.
	// The shim adds to them. Metrics and log events read them.
	RefusedNotLeader, RefusedBacklog atomic.Uint64
	// AckWaits is how long commits waited for their durability. Connections add to it, and
	// the metrics read it.
	AckWaits Latencies

	// Acked[n] is the last commit that is safe and that at least n followers hold. ack.Tracker
	// raises it. ack.Wait reads it to acknowledge a quorum commit.
	Acked [quorum.MaxFollowers + 1]atomic.Uint64
	// InSync is the status's in_sync: how many members could acknowledge a commit now. It counts
	// the connected followers, however far behind, and is 0 if they are too few to make a commit
	// safe. The streaming producer writes it. A connection reads it to choose between waiting for
	// them and for the bucket.
	InSync atomic.Int64
	// DurableReaders says that a connection has asked for reads=durable. That connection sets
	// it. A follower's receiver then applies only the streamed commits that are safe.
	DurableReaders atomic.Bool

	// Examined says that the file has been checked since the control block was cleared or the
	// file was parked. Only database drivers use it: one that takes over need not check again.
	Examined atomic.Bool

	// WantedDurable is the last commit that a connection is waiting to see in the bucket.
	// Connections raise it. The database driver seals at once while it is above Sealed.
	WantedDurable atomic.Uint64
	// Waits counts the commits that have waited for the bucket. Connections add to it. The
	// database driver reads it to tell how many writers a group commit should wait for.
	Waits atomic.Uint64
	// PollNow asks the database driver to take its next step, such as a poll of the log,
	// without waiting. Any process sets it, and the driver clears it.
	PollNow atomic.Bool
	// Parked says that the database driver has closed the file, or is closing it. The driver
	// writes it. A connection that opens waits until it is false.
	Parked atomic.Bool
	// Batches is how many batches are sealed, or 0 while the file's position is not known. The
	// database driver writes it. The connection that restarts the WAL reads it, to raise
	// Floor.
	Batches atomic.Uint64
	// Floor is how many batches the floor file records as being in the main database file. The
	// connection that restarts the WAL raises both, if Batches is higher. The database driver
	// lowers or clears both.
	Floor atomic.Uint64
	// DurableAtRewind is Durable as it was at the last rewind. The database driver writes it,
	// before Rewinds. A connection reads it to tell whether its last commit survived.
	DurableAtRewind atomic.Uint64
	// Sync is PRAGMA walrust_sync, which has nothing to do with fsync: it asks the database
	// driver to ship all commits, or on a follower to catch up. Connections ask.
	Sync Request
	// Owner names the node, replica and name that the file belongs to. The first process to
	// open the file writes it. The others check their options against it.
	Owner Value[[3 << 10]byte]
	// Status is the file's positions and the database driver's last error. The driver writes
	// it, and any process reads it.
	Status Value[[5 << 10]byte]
	// Followers lists the streams that the sender serves. The streaming producer writes it, and
	// the status shows it.
	Followers Value[[4 << 10]byte]
}
