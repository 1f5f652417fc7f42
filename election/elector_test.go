package election

import (
	"context"
	"errors"
	"math"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/test/require"
)

var errTimeout = errors.New("timed out")

// loseRequest and loseAnswer are faults for testNode.aroundPut.
func loseRequest(func() error) error    { return errTimeout }
func loseAnswer(put func() error) error { return errors.Join(put(), errTimeout) }

func TestTheFirstNodeClaimsAndTheSecondWatches(t *testing.T) {
	c := newCluster(t)
	a, b := c.leader("a"), c.node("b")
	a.requireEpoch(1, "no lease")
	require.Equal(t, "the session on disk", a.disk.Sessions[0], c.lease().SessionID)
	b.step(Watching)
	require.Equal(t, "b has decided", b.published.Decided, true)
	require.Equal(t, "the leader that b sees", b.published.Lease.InstanceID, "a")
}

func TestANodeThatCannotLeadWritesNoLease(t *testing.T) {
	c := newCluster(t)
	c.node("follower", func(c *Config) { c.Candidate = false }).step(Watching)

	ineligible := c.node("ineligible")
	ineligible.ineligible = true
	ineligible.step(Watching)

	full := c.node("full")
	full.diskError = errors.New("no space left")
	full.failStep(Watching, "record the claim on disk")

	unsafe := c.node("unsafe", func(c *Config) {
		c.Probe = func(context.Context) error { return errors.New("conditions are ignored") }
	})
	unsafe.elector.probed = false
	unsafe.failStep(Watching, "conditions are ignored")

	require.Equal(t, "the lease's epoch", c.lease().Epoch, 0)
}

func TestALeaseExpiresOneTTLAfterItsLastRenewalWasSeen(t *testing.T) {
	c := newCluster(t)
	a, b := c.leader("a"), c.node("b")
	c.elapsed += time.Hour // the time before b first saw the lease does not count
	b.step(Watching)
	c.elapsed += testTTL - 1
	a.step(Holding)
	b.step(Watching)
	c.elapsed += testTTL - 1
	require.Equal(t, "the wait", b.step(Watching), 1)
	c.elapsed++
	b.step(Holding)
	b.requireEpoch(2, "expired")
	require.Equal(t, "a's deadline has passed", a.published.Deadline < c.elapsed, true)
	a.step(Watching)
	require.Equal(t, "the holder", c.lease().InstanceID, "b")
}

func TestTheDeadlineCountsFromWhenARenewalWasSent(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a")
	require.Equal(t, "the wait", a.step(Holding), testRenew)
	require.Equal(t, "writes before a renewal is due", c.lease().Serial, 1)

	c.elapsed += testRenew
	deadline := c.elapsed + testTTL*9/10
	a.aroundPut = func(put func() error) error {
		c.elapsed += time.Second
		return put()
	}
	a.step(Holding)
	require.Equal(t, "the deadline after a slow renewal", a.published.Deadline, deadline)

	c.elapsed += testRenew
	a.aroundPut = loseRequest
	a.failStep(Holding, "renew the lease")
	require.Equal(t, "the deadline after a failed renewal", a.published.Deadline, deadline)
}

func TestTheLoserOfARaceKeepsWatching(t *testing.T) {
	c := newCluster(t)
	a, b := c.node("a"), c.node("b")
	a.aroundPut = func(put func() error) error {
		b.step(Holding)
		return put()
	}
	a.step(Watching)
	b.requireEpoch(1, "no lease")
}

func TestTheReadAfterAClaimDecidesIt(t *testing.T) {
	a := newCluster(t).node("a")
	a.aroundPut = loseRequest
	a.failStep(Watching, "claim the lease")
	a.aroundPut = loseAnswer
	a.step(Holding)
	a.requireEpoch(2, "no lease")
}

func TestARenewalWithALostAnswerKeepsTheLease(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a")
	deadline := a.published.Deadline
	c.elapsed += testRenew
	a.aroundPut = loseAnswer
	a.failStep(Holding, "renew the lease")
	a.step(Holding) // loses its condition, and finds its own write
	require.Equal(t, "the deadline with no confirmed write", a.published.Deadline, deadline)
	a.step(Holding)
	require.Equal(t, "the deadline", a.published.Deadline, c.elapsed+testTTL*9/10)
	a.requireEpoch(1, "no lease")
}

func TestAHandoverWaitsForTheLastCommit(t *testing.T) {
	c := newCluster(t)
	a, b, other := c.leader("a"), c.node("b"), c.node("other")
	_, err := RequestHandover(t.Context(), c.bucket, "b", false)
	require.OK(t, err)
	a.unshipped = true
	c.elapsed += testRenew
	a.step(Holding) // the renewal finds the request
	a.step(Draining)
	require.Equal(t, "a refuses commits", a.draining, true)
	b.step(Watching)

	a.unshipped = false
	a.step(Watching)
	other.step(Watching)
	b.step(Holding)
	b.requireEpoch(2, "handover")
}

func TestALeaseLeftForADeadSuccessorIsFreeAfterOneTTL(t *testing.T) {
	c := newCluster(t)
	a, other := c.leader("a"), c.node("other")
	a.elector.Resign("dead")
	a.step(Watching)
	other.step(Watching)
	c.elapsed += testTTL
	other.step(Holding)
	other.requireEpoch(2, "released")
}

func TestADrainThatTimesOutKeepsTheLease(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a")
	a.unshipped = true
	a.elector.Resign("b")
	a.step(Draining)
	c.elapsed += testDrain
	a.failStep(Holding, "keeps the lease")
	require.Equal(t, "a refuses commits", a.draining, false)
	a.step(Holding)
	require.Equal(t, "released", c.lease().Released, false)
}

func TestAFailedReleaseIsRetriedAndTheNodeThenAbstains(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a")
	a.elector.Resign("")
	a.aroundPut = loseRequest
	a.failStep(Releasing, "release the lease")
	a.step(Watching)
	require.Equal(t, "released", c.lease().Released, true)
	c.elapsed += testTTL - 1
	a.step(Watching)
	c.elapsed++
	a.step(Holding)
	a.requireEpoch(2, "released")
}

func TestAHolderThatStaysIneligibleStepsDown(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a")
	a.ineligible = true
	a.step(Holding)
	c.elapsed += testTTL + 1
	a.step(Watching)
	require.Equal(t, "released", c.lease().Released, true)
}

func TestAForcedPromotionDeposesTheHolderAndWaivesItsMembers(t *testing.T) {
	c := newCluster(t)
	a, b := c.leader("a"), c.node("b")
	a.elector.Propose(quorum.MemberSet{Members: []quorum.Member{{Key: quorum.Key{ID: "a"}}}, Acks: 1, Since: 1})
	a.step(Holding)
	_, err := RequestHandover(t.Context(), c.bucket, "b", true)
	require.OK(t, err)
	b.step(Holding)
	b.requireEpoch(2, "forced")
	require.Equal(t, "the members carried forward", len(c.lease().Members), 1)
	require.Equal(t, "waived", c.lease().Waived, true)
	c.elapsed += testRenew
	a.step(Watching)
}

func TestASoloLeaseGivesWayOnlyToForce(t *testing.T) {
	c := newCluster(t)
	a, b := c.leader("a", solo), c.node("b")
	require.Equal(t, "the deadline", a.published.Deadline, math.MaxInt64)
	b.step(Watching)
	c.elapsed += 1000 * time.Hour
	a.step(Holding)
	b.step(Watching)
	require.Equal(t, "writes of the lease", c.lease().Serial, 1)

	_, err := RequestHandover(t.Context(), c.bucket, "b", false)
	require.Equal(t, "a plain request", err, ErrSolo)
	_, err = RequestHandover(t.Context(), c.bucket, "b", true)
	require.OK(t, err)
	b.step(Holding)
	c.elapsed += testRenew
	a.step(Holding) // an idle solo leader reads nothing
	a.active = true
	c.elapsed += testRenew
	a.step(Watching)
}

func TestARestartedNodeReclaimsAtOnce(t *testing.T) {
	c := newCluster(t)
	first := c.leader("a")
	c.node("a").step(Watching) // the same id on another disk proves nothing
	restarted := c.node("a", func(c *Config) { c.Memory = first.disk })
	restarted.step(Holding)
	restarted.requireEpoch(2, "restart")
}

func TestAnotherProcessOfTheNodeKeepsTheEpoch(t *testing.T) {
	c := newCluster(t)
	first := c.leader("a")
	next := c.node("a", func(c *Config) { c.Memory, c.Inherited = first.disk, 1 })
	_, err := next.elector.Step(t.Context())
	require.OK(t, err)
	require.Equal(t, "the epoch published before a renewal", next.published.Held, 0)
	next.step(Holding)
	next.requireEpoch(1, "no lease")
}

func TestFastFailoverNeedsTheHoldersConsent(t *testing.T) {
	for allowed, want := range map[bool]State{false: Watching, true: Holding} {
		c := newCluster(t)
		c.leader("a", func(c *Config) { c.Link = func() (quorum.Endpoint, bool) { return quorum.Endpoint{}, allowed } })
		c.node("b", func(c *Config) { c.Dead = func(string) bool { return true } }).step(want)
	}
}

func TestNoEpochIsUsedTwice(t *testing.T) {
	c := newCluster(t)
	c.leader("a")
	require.OK(t, c.bucket.Delete(t.Context(), leaseKey))
	b := c.leader("b")
	b.requireEpoch(2, "no lease")

	b.rejectedEpoch = 6
	b.step(Watching)
	_, err := recordEpoch(t.Context(), c.bucket, Epoch{Epoch: 7, SessionID: "another"})
	require.OK(t, err)
	b.step(Watching) // wins the lease, and finds epoch 7 on record
	b.step(Holding)
	b.requireEpoch(8, "restart")
}
