package hints

import (
	"fmt"
	"testing"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const poll = time.Second

func nodeWith(databases int) *shm.Node {
	node := new(shm.Node)
	for i := range databases {
		AddDatabase(node, fmt.Sprint("db", i))
	}
	return node
}

func TestBatchWakesOnlyItsOwnQuietDatabase(t *testing.T) {
	leader, follower := nodeWith(fewDatabases+1), nodeWith(fewDatabases+1)
	renew := func(epoch uint64) bool {
		return Post(follower, election.Lease{Epoch: epoch, Changes: Encode(leader, false)})
	}
	renew(1)
	written, other := NewPacer(follower, "db0", poll, 0), NewPacer(follower, "db1", poll, 0)
	for _, p := range []*Pacer{written, other} {
		p.TakeHint(0)
		if p.UpdateQuiet(false, busyPolls*poll) || !p.UpdateQuiet(false, time.Minute) {
			t.Fatalf("a database must be quiet after %d idle polls, and not before", busyPolls)
		}
	}
	if !NewPacer(leader, "db0", poll, 0).Shipped(time.Minute) {
		t.Error("the first batch after a minute waits for the next renewal")
	}
	if !renew(1) || !written.TakeHint(time.Minute) || other.TakeHint(time.Minute) {
		t.Error("the hint must wake the database that was written, and no other")
	}
	if renew(1) {
		t.Error("an unchanged lease moves a hint")
	}
	if !renew(2) || !other.TakeHint(time.Minute) {
		t.Error("a new epoch must wake every database")
	}
}

func TestFewDatabasesAreNeverQuiet(t *testing.T) {
	node := nodeWith(fewDatabases)
	Post(node, election.Lease{Epoch: 1, Changes: Encode(node, false)})
	p := NewPacer(node, "db0", poll, 0)
	p.TakeHint(0)
	if p.UpdateQuiet(false, time.Hour) {
		t.Error("the database waits for hints")
	}
	if text := Encode(node, true); text != "" {
		t.Errorf("a solo leader writes %q", text)
	}
}

func TestCountAheadOfThePollsShowsMissedBatches(t *testing.T) {
	node := nodeWith(1)
	p := NewPacer(node, "db0", poll, 0)
	post := func(count int) {
		Post(node, election.Lease{Epoch: 1, Changes: fmt.Sprintf("%d:%d", groupOf("db0"), count)})
	}
	post(1)
	p.MissedBatches(101)
	post(3)
	if p.MissedBatches(103) {
		t.Error("two batches were counted and found, and are called missed")
	}
	post(5)
	if !p.MissedBatches(103) || p.MissedBatches(103) {
		t.Error("two batches that were not found must be reported once")
	}
}
