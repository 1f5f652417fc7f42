package ack

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

func TestWaitStep(t *testing.T) {
	for name, c := range map[string]struct {
		from      Phase
		counters  Counters
		want      Phase
		askBucket bool
	}{
		"too early for the bucket":       {AwaitingMembers, Counters{Now: 19, Rewinds: 2, Durable: 9, Acked: 9}, AwaitingMembers, false},
		"members are slow":               {AwaitingMembers, Counters{Now: 20, Rewinds: 2}, AwaitingBucket, true},
		"the bucket is asked once":       {AwaitingBucket, Counters{Now: 99, Rewinds: 2}, AwaitingBucket, false},
		"members hold it":                {AwaitingMembers, Counters{Now: 99, Rewinds: 2, Acked: 10}, Safe, false},
		"the bucket holds it":            {AwaitingBucket, Counters{Rewinds: 2, Durable: 10}, Durable, false},
		"a rewind outweighs the counter": {AwaitingBucket, Counters{Rewinds: 3, Durable: 10, Acked: 10}, Unknown, false},
		"an outcome is final":            {Unknown, Counters{Rewinds: 2, Durable: 10}, Unknown, false},
	} {
		next, askBucket := Wait{Phase: c.from, Serial: 10, Rewinds: 2, AskBucketAt: 20}.Step(c.counters)
		if next.Phase != c.want || askBucket != c.askBucket {
			t.Errorf("%s: phase %d and ask %t, want %d and %t", name, next.Phase, askBucket, c.want, c.askBucket)
		}
	}
}

func TestWaitReadsTheCounterOfItsNeed(t *testing.T) {
	node, db := new(shm.Node), new(shm.Database)
	node.Followers.Store(4)
	for followers := range db.Acked {
		db.Acked[followers].Store(uint64(100 - followers))
	}
	for need, want := range map[quorum.Need]uint64{0: 0, 1: 99, quorum.Majority: 98, quorum.All: 96, quorum.MaxFollowers + 1: 0} {
		if got := (Wait{Need: need}).Observe(node, db, 0).Acked; got != want {
			t.Errorf("need %d sees %d safe commits, want %d", need, got, want)
		}
	}
}

func TestBucketIsAskedAtOnceUnlessMembersCanAnswer(t *testing.T) {
	for _, c := range []struct {
		need    quorum.Need
		counted uint64
		inSync  int64
		want    time.Duration
	}{{quorum.All, 1, 2, membersOnlyFor}, {quorum.All, 1, 1, 0}, {quorum.All, 0, 2, 0}, {0, 1, 2, 0}} {
		node, db := new(shm.Node), new(shm.Database)
		node.Followers.Store(2)
		node.CountedVersion.Store(c.counted)
		db.InSync.Store(c.inSync)
		if got := BucketDelay(node, db, c.need); got != c.want {
			t.Errorf("%+v: the delay is %s", c, got)
		}
	}
}

func TestLeadingTakesTheGateTheEpochAndTheDeadline(t *testing.T) {
	for _, c := range []struct {
		gate, epoch uint64
		now         time.Duration
		want        uint64
	}{{7, 7, 99, 7}, {7, 7, 100, 0}, {6, 7, 99, 0}, {7, 0, 99, 0}, {0, 0, 99, 0}} {
		node, db := new(shm.Node), new(shm.Database)
		node.Epoch.Store(c.epoch)
		node.Deadline.Store(100)
		db.FencedEpoch.Store(c.gate)
		if got := LeadingEpoch(node, db, func() time.Duration { return c.now }); got != c.want {
			t.Errorf("%+v: leads in epoch %d", c, got)
		}
	}
}
