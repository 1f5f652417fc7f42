package election

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

func namedSolo(c *Config) { c.Solo, c.Named = true, true }

// stop ends a node as its last process does.
func (n *testNode) stop() {
	n.cluster.Helper()
	n.elector.Candidate = false
	n.elector.Resign("")
	n.step(Watching)
}

func TestANewcomerCountsTheTimeThatALeaseHasAlreadyLasted(t *testing.T) {
	for name, test := range map[string]struct{ byStore, byWall, wantWait time.Duration }{
		"long dead":                  {time.Hour, time.Hour, 0},
		"just past the margin":       {ageMargin + time.Second, time.Hour, testTTL - time.Second},
		"within the margin":          {ageMargin, time.Hour, testTTL},
		"the store's clock is wrong": {time.Hour, 0, testTTL},
		"this clock is wrong":        {0, time.Hour, testTTL},
		"this clock is far behind":   {time.Hour, -time.Hour, testTTL},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			c.leader("a")
			c.leaseAge, c.wallSkew = test.byStore, test.byWall
			b := c.node("b")
			if test.wantWait > 0 {
				b.step(Watching)
				require.Equal(t, "the wait", b.published.ClaimAt-c.elapsed, test.wantWait)
				c.elapsed += test.wantWait - 1
				b.step(Watching)
				c.elapsed++
			}
			b.step(Holding)
			b.requireEpoch(2, "expired")
		})
	}
}

func TestANewcomerExpectsToLeadUntilItSeesARenewal(t *testing.T) {
	c := newCluster(t)
	a, b := c.leader("a"), c.node("b")
	b.step(Watching)
	require.Equal(t, "before a renewal", b.published.Prospect, UnlessRenewed)

	reader := c.node("reader", func(c *Config) { c.Candidate = false })
	reader.step(Watching)
	require.Equal(t, "of a node that never leads", reader.published.Prospect, NoProspect)

	c.elapsed += testRenew
	a.step(Holding)
	b.step(Watching)
	require.Equal(t, "after a renewal", b.published.Prospect, NoProspect)

	c.elapsed += testTTL
	b.aroundPut = func(put func() error) error {
		require.Equal(t, "during the claim", b.published.Prospect, Claiming)
		return put()
	}
	b.step(Holding)
}

func TestASoloNodeWaitsForItsPredecessorToFlush(t *testing.T) {
	c := newCluster(t)
	old, next := c.leader("web", namedSolo), c.node("web", namedSolo)
	old.active, old.unshipped = true, true
	next.ineligible = true
	next.step(Watching)
	require.Equal(t, "the request of a node that cannot lead", c.lease().Successor, "")
	next.ineligible = false
	next.step(Watching)
	require.Equal(t, "the open may return", next.published.Decided, false)

	c.elapsed += testRenew
	old.step(Holding)
	old.step(Draining)
	c.elapsed += testRenew // past the time at which a silent predecessor counts as gone
	next.step(Watching)
	old.unshipped = false
	old.step(Watching)
	old.step(Watching) // does not take the handover to be meant for itself
	next.step(Holding)
	next.requireEpoch(2, "handover")

	c.elapsed += time.Hour
	old.step(Watching)
	old.step(Watching)
	require.Equal(t, "the lease's epoch and successor", [2]any{c.lease().Epoch, c.lease().Successor}, [2]any{uint64(2), ""})
}

func TestASoloNodeSucceedsASilentPredecessor(t *testing.T) {
	c := newCluster(t)
	old, next := c.leader("web", namedSolo), c.node("web", namedSolo)
	c.elapsed += time.Hour
	next.step(Watching)
	c.elapsed += testRenew + answerMargin - 1
	next.step(Watching)
	c.elapsed++
	next.step(Holding)
	next.requireEpoch(2, "redeploy")

	old.active = true
	for range 3 {
		old.step(Watching)
		c.elapsed += time.Hour
	}
	require.Equal(t, "the old node's request", c.lease().Successor, "")
}

func TestWhoSucceedsASoloHolder(t *testing.T) {
	sameVolume := func(c *Config) { c.VolumeSessions = []string{"session-1"} }
	for name, test := range map[string]struct {
		id                 string
		options            []func(*Config)
		ifStopped, ifAlive bool
	}{
		"the same node option":          {"web", []func(*Config){namedSolo}, true, true},
		"another id":                    {"other", []func(*Config){namedSolo}, false, false},
		"the same volume":               {"web", []func(*Config){solo, sameVolume}, true, true},
		"the same volume, now auto":     {"web", []func(*Config){sameVolume}, true, true},
		"a copy of the volume":          {"web", []func(*Config){solo}, true, false},
		"a new process of a copy":       {"web", []func(*Config){solo, func(c *Config) { c.Joined = true }}, false, false},
		"a new process of the old node": {"web", []func(*Config){namedSolo, func(c *Config) { c.Joined = true }}, true, false},
		"a follower":                    {"web", []func(*Config){sameVolume, func(c *Config) { c.Candidate = false }}, false, false},
	} {
		for stopped, want := range map[bool]bool{true: test.ifStopped, false: test.ifAlive} {
			c := newCluster(t)
			holder, n := c.leader("web", namedSolo), c.node(test.id, test.options...)
			steps := 2
			if stopped {
				holder.stop()
				steps = 1
			}
			for range steps {
				_, err := n.elector.Step(t.Context())
				require.OK(t, err)
				c.elapsed += time.Hour
			}
			if n.elector.Holding() != want {
				t.Errorf("%s, with the holder stopped %t: holds the lease %t", name, stopped, !want)
			}
		}
	}
}

func TestASoloNodeMarksItsLeaseAsStoppedOnlyAfterAFlush(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a", solo)
	a.unshipped, a.elector.Candidate = true, false
	a.elector.Resign("")
	a.step(Draining)
	a.rejectedEpoch = 1
	a.step(Releasing)
	a.step(Watching)
	require.Equal(t, "writes of the lease", c.lease().Serial, 1)

	again := c.leader("a", solo, func(c *Config) { c.Memory = a.disk })
	again.stop()
	again.step(Watching)
	lease := c.lease()
	require.Equal(t, "stopped and released", [2]bool{lease.Stopped, lease.Released}, [2]bool{true, false})
	require.Equal(t, "writes of the lease", lease.Serial, 3)

	c.leader("a", solo, func(c *Config) { c.Memory = again.disk }).requireEpoch(3, "restart")
	require.Equal(t, "stopped, after a restart", c.lease().Stopped, false)
}

// A successor waits for one renewal interval and a margin, so the answer cannot wait for a second interval.
func TestABusySoloHolderAnswersItsSuccessorAsSoonAsItHasReadTheRequest(t *testing.T) {
	c := newCluster(t)

	old := c.leader("web", namedSolo)
	old.active, old.unshipped = true, true
	c.node("web", namedSolo).step(Watching)
	require.Equal(t, "the successor", c.lease().Successor, nextWithID("web"))

	c.elapsed += testRenew
	require.Equal(t, "the wait after reading the request", old.step(Holding), 0)
	old.step(Draining)
}
