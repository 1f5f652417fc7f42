package election

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

// These tests run under synctest, where Promote's waits take no time.

// promoteWhile calls Promote, and runs nodes once Promote has made its request and waits.
func (c *cluster) promoteWhile(id string, options PromoteOptions, nodes func()) (leader LeaderInfo, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		leader, err = Promote(c.Context(), c.url, id, options)
	}()
	synctest.Wait()
	nodes()
	<-done
	return leader, err
}

func TestPromoteReturnsOnceTheFollowerHoldsTheLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t)
		a, b := c.leader("a"), c.node("b")
		c.register("b")
		got, err := c.promoteWhile("b", PromoteOptions{}, func() {
			b.step(Watching)
			c.elapsed += testRenew
			a.step(Holding)
			a.step(Watching)
			b.lead()
		})
		require.OK(t, err)
		require.Equal(t, "the leader", got.InstanceID, "b")
		b.requireEpoch(got.Epoch, "handover")
	})
}

func TestPromoteByForceNeedsNoLeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t)
		c.leader("a", solo)
		b := c.node("b")
		c.register("b")
		_, err := Promote(t.Context(), c.url, "b", PromoteOptions{})
		require.Equal(t, "without force", err, ErrSolo)
		got, err := c.promoteWhile("b", PromoteOptions{Force: true}, b.lead)
		require.OK(t, err)
		b.requireEpoch(got.Epoch, "forced")
	})
}

func TestPromoteLeavesTheLeaderAloneUnlessAFollowerCanTakeOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t)
		_, err := Promote(t.Context(), c.url, "b", PromoteOptions{})
		require.Equal(t, "with no lease", err, ErrNoLease)

		a := c.leader("a")
		got, err := c.promoteWhile("a", PromoteOptions{Force: true}, func() {
			c.elapsed += testRenew
			time.Sleep(testRenew)
			a.lead()
		})
		require.OK(t, err)
		require.Equal(t, "the epoch after promoting the leader", got.Epoch, 1)

		c.register("reader", func(r *Registration) { r.Candidate = false })
		c.register("silent", func(r *Registration) { r.LastSeen = r.LastSeen.Add(-staleAfter) })
		for id, text := range map[string]string{"": "is empty", "reader": "role=follower",
			"silent": "no running follower", "unknown": "the followers are: [reader]"} {
			_, err := Promote(t.Context(), c.url, id, PromoteOptions{Force: true})
			require.Error(t, err, text)
		}
		require.Equal(t, "writes of the lease: the claim and one renewal", c.lease().Serial, 2)
	})
}

func TestPromoteSaysWhenTheHandoverDoesNotHappen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t)
		c.leader("a")
		c.register("b")
		_, err := Promote(t.Context(), c.url, "b", PromoteOptions{})
		require.Error(t, err, "b has not taken the lease after 25s")

		c.register("b")
		ctx, cancel := context.WithTimeout(t.Context(), testTTL)
		defer cancel()
		_, err = Promote(ctx, c.url, "b", PromoteOptions{})
		require.Equal(t, "ended with its context", errors.Is(err, context.DeadlineExceeded), true)
		require.Equal(t, "writes of the lease: the claim and one request", c.lease().Serial, 2)

		other := c.node("other")
		_, err = c.promoteWhile("b", PromoteOptions{}, func() {
			other.step(Watching)
			c.elapsed += testTTL
			other.step(Holding)
		})
		require.Error(t, err, "other took the lease instead of b")
	})
}

func TestPromoteSucceedsOnlyOnceTheNodeLeads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t)
		c.node("dead").lead()
		_, err := Promote(t.Context(), c.url, "dead", PromoteOptions{Force: true})
		require.Error(t, err, "has stopped renewing it")

		b := c.node("b", solo)
		c.register("b")
		_, err = c.promoteWhile("b", PromoteOptions{Force: true}, func() { b.step(Holding) })
		require.Error(t, err, "has not taken over any database")

		_, err = Promote(t.Context(), c.url, "b", PromoteOptions{Force: true})
		require.Error(t, err, "nothing was changed")
		_, err = Promote(t.Context(), c.url, "b", PromoteOptions{})
		require.OK(t, err)

		c.register("b") // another node with the holder's id
		_, err = Promote(t.Context(), c.url, "b", PromoteOptions{})
		require.Equal(t, "without force", err, ErrSolo)
	})
}
