package ack

import (
	"testing"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const epoch = 7

// leader is a tracker whose members are "leader", "a" and "b", of which one follower is enough.
type leader struct {
	*Tracker
	t       *testing.T
	inLease quorum.MemberSet
}

func newLeader(t *testing.T) *leader {
	l := &leader{t: t, inLease: quorum.MemberSet{Acks: 1, Since: epoch, Version: 1}}
	for _, id := range []string{"leader", "a", "b"} {
		l.inLease.Members = append(l.inLease.Members, quorum.Member{Key: quorum.Key{ID: id}})
	}
	l.Tracker = NewTracker(new(shm.Node), new(shm.Database), func() quorum.MemberSet { return l.inLease })
	l.node.CountedVersion.Store(1)
	l.db.FencedEpoch.Store(epoch)
	return l
}

func progress(epoch, serial uint64) tail.Progress {
	return tail.Progress{Offset: tail.Offset{Epoch: epoch, Batch: 1, Index: uint32(serial)}, Serial: serial}
}

// ack checks how many commits one follower and two hold afterwards.
func (l *leader) ack(id string, serial, onOne, onTwo uint64) Moved {
	l.t.Helper()
	moved := l.Acknowledge(quorum.Key{ID: id}, progress(epoch, serial))
	got := [3]uint64{l.db.Safe.Load(), l.db.Acked[1].Load(), l.db.Acked[2].Load()}
	if want := [3]uint64{onOne, onOne, onTwo}; got != want {
		l.t.Fatalf("after %s acknowledged %d, Safe and Acked are %v, want %v", id, serial, got, want)
	}
	return moved
}

func TestCommitIsSafeOnTheLeaderAndEnoughFollowers(t *testing.T) {
	l := newLeader(t)
	l.ack("a", 5, 0, 0)
	l.ack("b", 3, 0, 0)
	if moved := l.ack("leader", 4, 4, 3); moved != (Moved{true, true}) || l.SafeOffset() != progress(epoch, 4).Offset {
		t.Errorf("%+v, with the safe offset at %v", moved, l.SafeOffset())
	}
	if moved := l.ack("a", 2, 4, 3); moved != (Moved{}) {
		t.Errorf("an old acknowledgement gives %+v", moved)
	}
	l.ack("leader", 9, 5, 3)
}

func TestOnlyMembersCountAndOnlyInTheirEpoch(t *testing.T) {
	l := newLeader(t)
	l.ack("leader", 9, 0, 0)
	l.ack("stranger", 9, 0, 0)
	l.Acknowledge(quorum.Key{ID: "a", Disk: "new"}, progress(epoch, 9))
	l.Acknowledge(quorum.Key{ID: "b"}, progress(epoch-1, 9))
	l.ack("leader", 9, 0, 0)
	l.db.FencedEpoch.Store(epoch + 1)
	l.ack("a", 9, 0, 0)
}

func TestNothingCountsWhileTheMembersChange(t *testing.T) {
	l := newLeader(t)
	l.ack("leader", 9, 0, 0)
	l.ack("a", 1, 1, 0)
	l.node.CountedVersion.Store(0)
	l.ack("a", 2, 1, 0)
	l.node.CountedVersion.Store(2) // the lease's status still shows version 1
	l.ack("a", 3, 1, 0)
	l.inLease.Version, l.inLease.Members = 2, append(l.inLease.Members[:1], l.inLease.Members[2])
	l.ack("a", 4, 1, 0)
	l.ack("b", 5, 5, 0)
}
