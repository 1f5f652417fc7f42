package quorum

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
)

// fakeNode is a Host and a clock, and records what a Membership asks of it.
type fakeNode struct {
	clock.Clock
	t          *testing.T
	membership *Membership
	calls      []string

	now           time.Duration
	held, allowed uint64
	seen, wanted  MemberSet
	silent        []string // the members that do not answer
	gatheredLeft  bool
	unshipped     []string
}

func newFakeNode(t *testing.T) *fakeNode {
	n := &fakeNode{t: t, held: 8, seen: memberSet(Majority, "", "", "")}
	n.membership = &Membership{Host: n, Clock: n, TTL: time.Second}
	return n
}

func (n *fakeNode) record(format string, args ...any) {
	n.calls = append(n.calls, fmt.Sprintf(format, args...))
}

func (n *fakeNode) Elapsed() time.Duration             { return n.now }
func (n *fakeNode) Lease() (uint64, MemberSet)         { return n.held, n.seen }
func (n *fakeNode) AllowTakeover(epoch uint64)         { n.allowed = epoch }
func (n *fakeNode) AllowedEpoch() uint64               { return n.allowed }
func (n *fakeNode) GiveUp()                            { n.record("give up") }
func (n *fakeNode) Wanted() MemberSet                  { return n.wanted }
func (n *fakeNode) CountAcks(version uint64)           { n.record("count %d", version) }
func (n *fakeNode) Unshipped(uint64) ([]string, error) { return slices.Clone(n.unshipped), nil }
func (n *fakeNode) Propose(set MemberSet)              { n.record("propose %d", set.Version) }

func (n *fakeNode) Gather(_ context.Context, _ uint64, set MemberSet) ([]error, error) {
	failures := make([]error, len(set.Members))
	for i, m := range set.Members {
		if slices.Contains(n.silent, m.ID) {
			failures[i] = errors.New("timed out")
		}
	}
	return failures, nil
}

func (n *fakeNode) ShipGathered(_ context.Context, _ uint64, mayPut bool) (bool, error) {
	n.record("may put %t", mayPut)
	return !n.gatheredLeft, nil
}

func (n *fakeNode) step(wantErr error, stage Stage, calls ...string) {
	n.t.Helper()
	n.calls = nil
	_, err := n.membership.Step(n.t.Context())
	if got := n.membership.Stage(); !errors.Is(err, wantErr) || got != stage || !slices.Equal(n.calls, calls) {
		n.t.Fatalf("stage %d after %q with error %v, want stage %d after %q with %v", got, n.calls, err, stage, calls, wantErr)
	}
}

func TestCandidateWithTooFewMembersDoesNotTakeOver(t *testing.T) {
	n := newFakeNode(t)
	n.silent = []string{"0", "1"}
	n.step(ErrTooFew, Gathering, "count 0")
	n.now += time.Second + 1
	n.step(ErrTooFew, Gathering, "give up")
	n.now += time.Second + 1 // the second wait is twice as long
	n.step(ErrTooFew, Gathering)
	if n.allowed != 0 {
		t.Fatal("the takeover was allowed")
	}
	n.seen.Waived = true
	n.step(nil, ShippingGathered)
	if n.allowed != n.held {
		t.Fatal("a waived takeover was not allowed")
	}
}

func TestLastLeadersMembersStayUntilTheBucketHasTheirTails(t *testing.T) {
	n := newFakeNode(t)
	n.silent, n.gatheredLeft = []string{"0"}, true
	n.step(nil, ShippingGathered, "count 0")
	n.step(nil, ShippingGathered, "may put false")
	n.now += putGatheredAfter
	n.step(nil, ShippingGathered, "may put true")
	n.gatheredLeft = false
	n.step(nil, Proposed, "may put true", "count 0", "propose 1")
}

func TestMembersChangeOnlyAfterTheBucketHasCaughtUp(t *testing.T) {
	n := newFakeNode(t)
	n.held, n.allowed, n.seen.Version = 7, 7, 4 // left by another process of this node
	n.wanted, n.unshipped = memberSet(Majority, "", ""), []string{"db/1"}
	n.step(nil, AwaitingBucket, "count 0", "count 0")
	n.step(nil, AwaitingBucket)
	n.unshipped = []string{"db/2"} // streamed since counting stopped
	n.step(nil, Proposed, "propose 5")
	n.step(nil, Proposed)
	n.seen, n.seen.Version = n.wanted, 5
	n.step(nil, Counting, "count 5")
	n.held = 0
	n.step(nil, NotHolding, "count 0")
}
