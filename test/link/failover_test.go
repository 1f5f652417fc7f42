package link

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// endlessLease is longer than any wait of the harness.
const endlessLease = "lease_ttl=1h"

func TestKilledLeaderIsReplacedWithoutItsTTL(t *testing.T) {
	c := newCluster(t, endlessLease)
	a, followers := c.startMembers(2)
	a.holdBackBatches()
	a.Exec(insert("async"))
	followers[0].WaitFor(listRows, "first async")
	a.Process.Kill()
	followers[0].WaitRole(harness.Leader)
	c.requireReason("gone")
	c.requireLogged("first async")
}

func TestLeaderKeepsItsWholeTTL(t *testing.T) {
	t.Parallel()
	kill, pause := (*harness.Process).Kill, (*harness.Process).Pause
	for name, tc := range map[string]struct {
		leader, follower string
		stopLeader       func(*harness.Process)
	}{
		"when it is silent":                {"lease_ttl=5s", "", pause},
		"with fast_failover=off":           {"lease_ttl=3s&fast_failover=off", "", kill},
		"with a follower that has it, off": {"lease_ttl=3s", "fast_failover=off", kill},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			a, b := c.startLeader(tc.leader, "renew_interval=250ms"), c.add("b", tc.follower)
			a.waitLinked(2, 1)
			tc.stopLeader(a.Process)
			b.WaitRole(harness.Leader)
			c.requireReason("expired")
		})
	}
}

func TestHandoverIsAnnouncedOnTheLink(t *testing.T) {
	// Renewals and polls are so rare that only the link can announce the handover.
	c := newCluster(t, quorum, endlessLease, "renew_interval=20m&poll_interval=10m&sync_interval=1h")
	leader, followers := c.startMembers(3)
	c.forbidDownloads(append(followers, leader)...)
	leader.Exec(insert("early"))
	leader.Require("PRAGMA walrust_abdicate", "follower")
	successor, rest := c.waitLeader(followers...)
	c.requireReason("released")
	leader, followers = successor, append(rest, leader)
	for round := range 2 {
		leader.waitLinked(3, 2)
		leader.Exec(insert(fmt.Sprint(round)))
		next := followers[0]
		next.Require("PRAGMA walrust_promote", "leader")
		leader.RequireCode(insert("refused"), harness.ReadOnly)
		leader, followers = next, append(followers[1:], leader)
	}
	c.requireReason("handover")
	leader.Require(listRows, "first early 0 1")
	c.requireIntact(leader, followers...)
}
