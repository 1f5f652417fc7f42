// Package ack decides when a commit is acknowledged. A Tracker turns the members'
// acknowledgements into counters in the database's control block, capture raises the counter
// for the bucket, and a Wait reads those counters for one commit. A counter of n covers the
// commits with serials up to n.
//
// Nothing here does I/O or starts a goroutine, and the simulation runs this code.
// The only lock is the Tracker's.
package ack

import (
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Phase is the state of a Wait. It moves only forward, in this order, and may skip phases:
//
//	AwaitingMembers -> AwaitingBucket -> one of Durable, Safe and Unknown
type Phase int

const (
	// AwaitingMembers has not asked for a batch to be shipped, since members usually answer sooner.
	AwaitingMembers Phase = iota
	// AwaitingBucket has asked for a batch. Members may still answer first.
	AwaitingBucket
	// Durable commits are acknowledged, because the log in the bucket holds them.
	Durable
	// Safe commits are acknowledged, because enough members hold them.
	Safe
	// Unknown commits may be lost: the file has been rewound to another leader's history.
	Unknown
)

// Done reports whether the wait is over.
func (p Phase) Done() bool { return p >= Durable }

// Wait is one commit's wait for its durability.
type Wait struct {
	Phase Phase
	// Serial and Rewinds are the control block's Commits and Rewinds at the commit.
	Serial, Rewinds uint64
	// Need is how many followers must hold the commit, or 0 if only the bucket will do.
	Need quorum.Need
	// AskBucketAt is when the wait stops counting on members alone.
	AskBucketAt time.Duration
}

// Counters is what a Wait decides by.
type Counters struct {
	Now     time.Duration
	Durable uint64 // commits in the bucket
	Acked   uint64 // commits on as many followers as the wait needs
	Rewinds uint64
}

// Observe reads the counters. Rewinds is read last: after a rewind the others rise past
// commits that were lost, and whoever sees that must see the rewind too.
func (w Wait) Observe(node *shm.Node, db *shm.Database, now time.Duration) Counters {
	c := Counters{Now: now, Durable: db.Durable.Load()}
	if followers := w.Need.Of(int(node.Followers.Load())); followers > 0 && followers < len(db.Acked) {
		c.Acked = db.Acked[followers].Load()
	}
	c.Rewinds = db.Rewinds.Load()
	return c
}

// Step returns the wait's next state. With askBucket, the caller must call RequestShip
// and wake the database driver.
func (w Wait) Step(c Counters) (next Wait, askBucket bool) {
	switch {
	case w.Phase.Done():
	case c.Rewinds != w.Rewinds:
		w.Phase = Unknown
	case c.Durable >= w.Serial:
		w.Phase = Durable
	case c.Acked >= w.Serial:
		w.Phase = Safe
	case w.Phase == AwaitingMembers && c.Now >= w.AskBucketAt:
		w.Phase = AwaitingBucket
		return w, true
	}
	return w, false
}

// RequestShip marks the commit as one that the database driver should seal and ship without delay.
func (w Wait) RequestShip(db *shm.Database) {
	db.Waits.Add(1)
	shm.Raise(&db.WantedDurable, w.Serial)
}

// membersOnlyFor is how long a commit waits for members alone, before it asks the bucket too.
const membersOnlyFor = 20 * time.Millisecond

// BucketDelay returns how long a wait with this need leaves the bucket out. That is not
// at all, unless enough members are connected and their acknowledgements count.
func BucketDelay(node *shm.Node, db *shm.Database, need quorum.Need) time.Duration {
	if need == 0 || node.CountedVersion.Load() == 0 || int(db.InSync.Load()) < need.Of(int(node.Followers.Load())) {
		return 0
	}
	return membersOnlyFor
}
