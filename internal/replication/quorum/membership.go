package quorum

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/sys/backoff"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

// Host is the node that a Membership works for.
type Host interface {
	// Lease returns the epoch that the node holds, or 0, and the lease's member set as last seen.
	Lease() (held uint64, seen MemberSet)
	// Gather has this node, and then each member, promise epoch and hand over its tails. It
	// returns a failure or nil for each member, and need not wait for the rest once those
	// that answered meet every quorum. An error of its own says that nothing can be trusted.
	Gather(ctx context.Context, epoch uint64, members MemberSet) ([]error, error)
	// AllowTakeover lets the databases fence their logs in epoch.
	AllowTakeover(epoch uint64)
	// AllowedEpoch returns the last epoch in which the databases were let take over.
	AllowedEpoch() uint64
	// ShipGathered reports whether the bucket has every gathered tail. With mayPut it
	// ships those that no open database has shipped.
	ShipGathered(ctx context.Context, epoch uint64, mayPut bool) (bool, error)
	// GiveUp leaves the lease to a node that may reach more members.
	GiveUp()

	// Wanted returns the member set for the followers and connections that there are now.
	Wanted() MemberSet
	// CountAcks lets acknowledgements count under a version of the member set. 0 stops them.
	CountAcks(version uint64)
	// Unshipped names the batches that this node has streamed in epoch, and the bucket lacks.
	Unshipped(epoch uint64) ([]string, error)
	// Propose has a member set written to the lease, if the node still holds the set's epoch.
	Propose(MemberSet)
}

// Stage is the state of a Membership.
//
//	NotHolding -> Gathering -> ShippingGathered -> Unchanged -> AwaitingBucket -> Proposed -> Counting
//
// A change of followers or needs leads back to AwaitingBucket, and a change of epoch to the start.
type Stage int

const (
	// NotHolding has nothing to do, since the node does not hold the lease.
	NotHolding Stage = iota
	// Gathering collects promises and tails from the last leader's members.
	Gathering
	// ShippingGathered keeps the last leader's member set in the lease until the bucket has
	// those tails. If this node died now, the next would have to gather them again.
	ShippingGathered
	// Unchanged has yet to need a member set of its own.
	Unchanged
	// AwaitingBucket counts no acknowledgements. It waits for the bucket to get every commit
	// that the old member set acknowledged, since the new set need not hold those.
	AwaitingBucket
	// Proposed waits to see the new member set in the lease.
	Proposed
	// Counting lets the members' acknowledgements count.
	Counting
)

// Membership is the state machine that keeps the lease's member set true: whoever leads next
// can find every acknowledged commit on those members or in the bucket. It serves one
// goroutine and starts none, so the simulation can run it.
type Membership struct {
	Host  Host
	Clock clock.Clock
	TTL   time.Duration // of the lease

	stage      Stage
	epoch      uint64
	stageBegan time.Duration // of Gathering or ShippingGathered
	giveUps    int           // since a gathering last succeeded
	target     MemberSet     // from AwaitingBucket on
	unshipped  []string      // the batches that AwaitingBucket waits for
}

const (
	// Idle is the wait that Step returns when only an event can make work.
	Idle  = time.Hour
	retry = 100 * time.Millisecond
	// putGatheredAfter gives the open databases time to ship their own gathered tails.
	putGatheredAfter = 2 * time.Second
)

// ErrTooFew says that a candidate may not lead.
var ErrTooFew = errors.New("too few members of the last leader have answered, and the rest may hold acknowledged commits")

// Stage returns the state that the last Step left.
func (m *Membership) Stage() Stage { return m.stage }

// Step does the work that is due, and returns how long to wait unless the lease,
// the followers or the needs change.
func (m *Membership) Step(ctx context.Context) (time.Duration, error) {
	held, seen := m.Host.Lease()
	if held != m.epoch {
		m.beginEpoch(held)
	}
	switch m.stage {
	case NotHolding:
		return Idle, nil
	case Gathering:
		return m.gather(ctx, seen)
	case ShippingGathered:
		return m.shipGathered(ctx, seen)
	}
	return m.followWanted(seen)
}

func (m *Membership) beginEpoch(held uint64) {
	m.Host.CountAcks(0)
	m.epoch, m.stageBegan, m.target, m.unshipped = held, m.Clock.Elapsed(), MemberSet{}, nil
	switch held {
	case 0:
		m.stage = NotHolding
	case m.Host.AllowedEpoch(): // another process of the node has gathered, or there are no members
		m.stage = ShippingGathered
	default:
		m.stage = Gathering
	}
}

func (m *Membership) gather(ctx context.Context, members MemberSet) (time.Duration, error) {
	failures, err := m.Host.Gather(ctx, m.epoch, members)
	if err == nil {
		err = checkAnswers(members, failures)
	}
	if err == nil {
		m.Host.AllowTakeover(m.epoch)
		m.stage, m.stageBegan, m.giveUps = ShippingGathered, m.Clock.Elapsed(), 0
		return retry / 4, nil
	}
	// Each claim costs an epoch, so a node that keeps failing holds on to the lease for longer.
	holdFor := backoff.Policy{First: m.TTL, Max: 16 * m.TTL}.Pause(m.giveUps)
	if m.Clock.Elapsed()-m.stageBegan > holdFor {
		m.Host.GiveUp()
		m.stageBegan, m.giveUps = m.Clock.Elapsed(), m.giveUps+1
	}
	return retry, err
}

// checkAnswers fails if the members that did not answer could have acknowledged a commit by themselves.
func checkAnswers(members MemberSet, failures []error) error {
	answered := func(m Member) bool { return failures[slices.Index(members.Members, m)] == nil }
	if members.Waived || members.MeetsEveryQuorum(answered) {
		return nil
	}
	var silent []string
	for i, failure := range failures {
		if failure != nil {
			silent = append(silent, fmt.Sprintf("%s (%v)", members.Members[i].ID, failure))
		}
	}
	return fmt.Errorf("%w. No answer from %s", ErrTooFew, strings.Join(silent, ", "))
}

func (m *Membership) shipGathered(ctx context.Context, seen MemberSet) (time.Duration, error) {
	if len(seen.Members) > 0 && seen.Since != m.epoch {
		waited := m.Clock.Elapsed() - m.stageBegan
		done, err := m.Host.ShipGathered(ctx, m.epoch, waited >= putGatheredAfter)
		if !done || err != nil {
			return min(max(waited/2, retry/4), time.Minute), err
		}
	}
	m.stage = Unchanged
	return m.followWanted(seen)
}

// followWanted moves the lease's member set to the one that is wanted: it stops counting, lets
// the bucket catch up, writes the lease, and counts again once it has seen that very write.
func (m *Membership) followWanted(seen MemberSet) (time.Duration, error) {
	wanted := m.Host.Wanted()
	if m.stage == Unchanged && len(wanted.Members) == 0 && len(seen.Members) == 0 {
		return Idle, nil
	}
	if m.stage == Unchanged || !wanted.sameRules(m.target) {
		if err := m.beginChange(seen, wanted); err != nil {
			return retry, err
		}
	}
	if m.stage == AwaitingBucket {
		if shipped, err := m.allShipped(); !shipped || err != nil {
			return retry, err
		}
		m.Host.Propose(m.target)
		m.stage = Proposed
	}
	if seen.Equal(m.target) {
		m.Host.CountAcks(m.target.Version)
		m.stage = Counting
	}
	return Idle, nil
}

func (m *Membership) beginChange(seen, wanted MemberSet) (err error) {
	m.Host.CountAcks(0)
	var unshipped []string
	if seen.Acks > 0 {
		unshipped, err = m.Host.Unshipped(m.epoch)
		if err != nil {
			return err
		}
	}
	wanted.Since, wanted.Version = m.epoch, max(seen.Version, m.target.Version)+1
	m.stage, m.target, m.unshipped = AwaitingBucket, wanted, unshipped
	return nil
}

// allShipped reports whether the bucket has the batches that it lacked when counting stopped.
// Later batches do not matter, because no member's acknowledgement of them has counted.
func (m *Membership) allShipped() (bool, error) {
	if len(m.unshipped) == 0 {
		return true, nil
	}
	still, err := m.Host.Unshipped(m.epoch)
	if err != nil {
		return false, err
	}
	m.unshipped = slices.DeleteFunc(m.unshipped, func(name string) bool { return !slices.Contains(still, name) })
	return len(m.unshipped) == 0, nil
}
