package election

import (
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func withdrawn(c *Config) { c.Withdrawn = true }

func TestAWithdrawnNodeClaimsAsSoonAsItStandsAgain(t *testing.T) {
	c := newCluster(t)
	a := c.node("a", withdrawn)
	a.step(Watching)
	require.Equal(t, "an open may return", a.published.Decided, true)
	a.elector.Withdrawn = false
	a.step(Holding)

	a.elector.Withdrawn = true
	a.elector.Resign("")
	a.step(Watching)
	a.step(Watching)
	require.Equal(t, "the lease is released", c.lease().Released, true)
	a.elector.Withdrawn = false
	a.step(Holding)
	a.requireEpoch(2, "released")
}

func TestAWithdrawnNodeTakesBackItsOwnLeaseToShipItsCommits(t *testing.T) {
	c := newCluster(t)
	before := c.leader("a")
	after := c.node("a", withdrawn, func(c *Config) { c.Memory = before.disk })
	after.step(Holding)
	after.requireEpoch(2, "restart")
}
