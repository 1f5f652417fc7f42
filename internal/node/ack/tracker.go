package ack

import (
	"sync"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// maxTracked bounds the nodes that a Tracker remembers. Past it the Tracker forgets them
// all, which only delays commits until the next acknowledgements.
const maxTracked = 64

// Tracker counts the members' acknowledgements of one database's stream, on its leader.
// It is safe for concurrent use.
type Tracker struct {
	node        *shm.Node
	db          *shm.Database
	readMembers func() quorum.MemberSet

	mu      sync.Mutex       // guards the fields below; no other lock is taken under it
	members quorum.MemberSet // the last result of readMembers
	acked   map[quorum.Key]tail.Progress
	safe    tail.Offset
}

// NewTracker returns a tracker that raises db's Acked and Safe. readMembers returns the
// member set in the lease, and is called only when that may have changed.
func NewTracker(node *shm.Node, db *shm.Database, readMembers func() quorum.MemberSet) *Tracker {
	return &Tracker{node: node, db: db, readMembers: readMembers, acked: map[quorum.Key]tail.Progress{}}
}

// Members returns the member set of the epoch in which the database leads, if there is one.
// counts says that the membership lets acknowledgements count under this version of the set.
func (t *Tracker) Members() (members quorum.MemberSet, counts bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.membersLocked()
}

func (t *Tracker) membersLocked() (members quorum.MemberSet, counts bool) {
	counted, fencedEpoch := t.node.CountedVersion.Load(), t.db.FencedEpoch.Load()
	if counted != 0 && (t.members.Version != counted || t.members.Since != fencedEpoch) {
		t.members = t.readMembers()
	}
	if t.members.Since != fencedEpoch {
		return quorum.MemberSet{}, false
	}
	return t.members, counted != 0 && t.members.Version == counted && t.members.Acks > 0
}

// Moved says who should be woken after an acknowledgement.
type Moved struct {
	Counters   bool // waiting commits may now be acknowledged
	SafeOffset bool // followers should be sent the new safe offset
}

// Acknowledge records that a member has synced the stream up to at, and raises the
// counters of the commits that enough members now hold.
func (t *Tracker) Acknowledge(member quorum.Key, at tail.Progress) (moved Moved) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.acked) > maxTracked {
		clear(t.acked)
	}
	if at.Compare(t.acked[member].Offset) > 0 {
		t.acked[member] = at
	}
	members, counts := t.membersLocked()
	if !counts {
		return Moved{}
	}
	levels := members.Levels(t.acked)
	for followers, level := range levels {
		moved.Counters = moved.Counters || level.Serial > t.db.Acked[followers].Load()
		shm.Raise(&t.db.Acked[followers], level.Serial)
	}
	safe := levels[1] // Levels has applied the member set's minimum, so any one follower will do
	shm.Raise(&t.db.Safe, safe.Serial)
	if safe.Compare(t.safe) > 0 {
		t.safe, moved.SafeOffset = safe.Offset, true
	}
	return moved
}

// SafeOffset returns the end of the records that enough members hold.
func (t *Tracker) SafeOffset() tail.Offset {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.safe
}
