package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/store"
)

// A solo lease never expires, so a node that disowned its own would wait for ever.
func TestNodeKnowsAClaimThatLandedLate(t *testing.T) {
	s := newScenario(t, config.RoleSolo)
	n := s.nodes[0]
	n.crash()
	s.script(n, leaseKey, lateBy(2*time.Second), lateBy(3*time.Second), lateBy(3*time.Second), lateBy(3*time.Second))
	n.start()
	s.awaitLeader(n)
}

func TestHandoverReachesAProcessThatInheritsTheLease(t *testing.T) {
	s := newScenario(t, config.RoleAuto, config.RoleAuto)
	old, next := s.nodes[0], s.nodes[1]
	old.kill()
	s.promote(next, false)
	s.await("the request", func() bool { return s.lease.Successor == next.id })
	old.start()
	s.awaitLeader(next)
}

func TestFollowerDoesNotApplyAStray(t *testing.T) {
	s := newScenario(t, config.RoleAuto, config.RoleFollower)
	follower := s.nodes[1]
	s.pass(2 * pollInterval)
	follower.bucket.dropRequestsUntil = s.now + time.Second
	s.leaveStray(s.nodes[0])
	s.awaitHead(follower)
}

func TestFileWithLostPositionIsNotPlacedAtAStray(t *testing.T) {
	s := newScenario(t, config.RoleAuto, config.RoleFollower)
	follower := s.nodes[1]
	follower.crash()
	follower.disk.cache = nil
	s.leaveStray(s.nodes[0])
	follower.start()
	s.awaitHead(follower)
}

// The first cut of the batch is still in the network when the second is shipped and
// pruned. In one epoch nothing would tell the two apart.
func TestBatchIsNotCutTwiceInOneEpoch(t *testing.T) {
	s := newScenario(t, config.RoleAuto, config.RoleFollower)
	leader, follower, twice := s.nodes[0], s.nodes[1], s.head().Next
	follower.pausedUntil = s.now + 6*time.Second
	s.script(leader, batchKey(twice), lateBy(5*time.Second))
	leader.commit(true)
	s.pass(10 * time.Millisecond)
	leader.commit(true)
	s.spoolFaults = 1
	s.await("the loss of the spool", func() bool { return leader.gate() == 0 })
	s.spoolFaults = 0
	s.awaitLeader(leader)
	s.commitDurably(leader)
	s.prune(twice)
	s.pass(6 * time.Second)
	s.awaitHead(follower)
}

// The file's WAL has gone past the place where the head was cut, but without the
// head's commit, which a power loss took.
func TestFileBehindItsOwnLateBatchIsNotRebased(t *testing.T) {
	s := newScenario(t, config.RoleAuto)
	n := s.nodes[0]
	s.commitDurably(n)
	late := s.head().Next
	s.script(n, batchKey(late), lateBy(time.Second))
	c := n.commit(true)
	s.pass(10 * time.Millisecond)
	n.crash()
	n.disk.wal, n.disk.cache = n.disk.wal[:len(n.disk.wal)-1], nil
	n.disk.checkpoint(cursor{salt: n.disk.current().end.salt + 1})
	s.await("the late batch", func() bool { return c.logged })
	s.prune(late - 1)
	n.start()
	s.awaitLeader(n)
	if content := n.disk.current().content; content != c {
		t.Errorf("the leader holds %s, want %s", content, c)
	}
}

// The node has made a new tail of what a power loss left, and then loses that too.
func TestWALDoesNotMovePastALateBatch(t *testing.T) {
	s := newScenario(t, config.RoleAuto)
	n := s.nodes[0]
	s.commitDurably(n)
	s.script(n, batchKey(s.head().Next), lateBy(time.Minute))
	n.commit(false)
	c := n.commit(true)
	s.pass(10 * time.Millisecond)
	n.crash()
	n.disk.wal, n.disk.cache, n.role = n.disk.wal[:len(n.disk.wal)-1], nil, config.RoleFollower
	n.start()
	s.pass(time.Minute - time.Second)
	n.crash()
	s.await("the late batch", func() bool { return c.logged })
	n.role = config.RoleAuto
	n.start()
	s.awaitLeader(n)
}

// The process that inherits an open gate is told to stop before it has read the lease.
func TestInheritedGateClosesBeforeTheLeaseIsReleased(t *testing.T) {
	s := newScenario(t, config.RoleAuto, config.RoleAuto)
	old, next := s.nodes[0], s.nodes[1]
	old.kill()
	old.start()
	old.lease.retire()
	s.script(old, leaseKey, delivery{"slow reply", []time.Duration{time.Millisecond}, 2 * pollInterval, true})
	s.awaitLeader(next)
}

// With the lease deleted before any epoch is on record, another node can start again from
// epoch 1. A batch that was shipped in an epoch below its own would be unreadable.
func TestSpooledBatchIsNotShippedInAnEarlierEpoch(t *testing.T) {
	s := newScenario(t)
	leaveLease := func(epoch uint64) {
		_, err := s.bucket.put(leaseKey, fmt.Appendf(nil, `{"format":1,"epoch":%d,"session_id":"other","released":true}`, epoch), store.Condition{})
		must(t, err)
	}
	leaveLease(5)
	n := s.addNode(config.RoleAuto, nil)
	n.start()
	s.awaitLeader(n)
	n.bucket.dropBatchesUntil = s.now + time.Hour
	c := n.commit(true)
	leaveLease(1)
	s.await("the claim of epoch 2", func() bool { return s.lease.Epoch == 2 })
	n.bucket.dropBatchesUntil = 0
	s.await("the commit to reach the log", func() bool { return c.logged })
	if epoch := s.head().Epoch; epoch < 6 {
		t.Errorf("a commit of epoch 6 was shipped in epoch %d", epoch)
	}
}

// The database forgets its yield when it is opened again, and the lease driver has yet to act on it.
func TestYieldedEpochIsNotTakenUpAgainAfterAReopen(t *testing.T) {
	s := newScenario(t, config.RoleAuto)
	n := s.nodes[0]
	yielded := n.gate()
	n.lease.task.pausedUntil = new(s.now + 2*time.Second)
	s.spoolFaults = 1
	n.commit(true)
	s.await("the loss of the spool", func() bool { return n.gate() == 0 })
	s.spoolFaults = 0
	s.await("the rebase", func() bool { return s.seen["rebase"] })
	n.reopen()
	s.awaitLeader(n)
	if n.gate() == yielded {
		t.Errorf("the database leads again in epoch %d, with its batches cut anew", yielded)
	}
}
