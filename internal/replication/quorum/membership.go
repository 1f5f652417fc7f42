package quorum

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
)

// Host is the node that a Steward works for.
type Host interface {
	// Lease returns the epoch that the node holds, or 0, and the lease's roster as last seen.
	Lease() (held uint64, seen MemberSet)
	// Gather has this node, and then each member, promise epoch and hand over its
	// tails. It returns a failure or nil for each member, and need not wait for the
	// rest once the roster is met. An error of its own says that nothing can be trusted.
	Gather(ctx context.Context, epoch uint64, r MemberSet) ([]error, error)
	// AllowTakeover lets the databases take over in epoch. Cleared returns the last such epoch.
	AllowTakeover(epoch uint64)
	AllowedEpoch() uint64
	// ShipGathered reports whether the bucket has every gathered tail. With salvage it
	// ships those that no open database has shipped.
	ShipGathered(ctx context.Context, epoch uint64, salvage bool) (bool, error)
	// GiveUp leaves the lease to a node that may reach more members.
	GiveUp()

	// Wanted returns the rules for the followers and connections that there are now.
	Wanted() MemberSet
	// CountAcks lets acknowledgements count under a version of the roster. 0 stops them.
	CountAcks(version uint64)
	// Unshipped names the batches that this node has streamed in epoch, and the bucket lacks.
	Unshipped(epoch uint64) ([]string, error)
	// Propose has the roster written to the lease, if its epoch still holds that.
	Propose(MemberSet)
}

// Membership is the state machine of the roster. In each epoch it gathers from the
// last leader's members, sees their tails into the bucket, and then keeps a roster
// of its own. It serves one goroutine and starts none.
type Membership struct {
	Host  Host
	Clock clock.Clock
	TTL   time.Duration

	epoch    uint64
	since    time.Duration // when the present stage began
	giveUps  int
	settled  bool
	target   MemberSet // Since is 0 until there is one
	owed     []string
	proposed bool
}

const (
	// Idle is the wait that Step returns when only an event can make work.
	Idle  = time.Hour
	retry = 100 * time.Millisecond
	// salvageAfter gives the open databases time to ship their own tails.
	salvageAfter = 2 * time.Second
)

// ErrTooFew says that a candidate may not lead.
var ErrTooFew = errors.New("too few members of the last leader have answered, and the rest may hold acknowledged commits")

// Step does the work that is due, and returns how long to wait unless the lease,
// the followers or the needs change.
func (s *Membership) Step(ctx context.Context) (time.Duration, error) {
	held, seen := s.Host.Lease()
	if held != s.epoch {
		s.Host.CountAcks(0)
		*s = Membership{Host: s.Host, Clock: s.Clock, TTL: s.TTL, giveUps: s.giveUps, epoch: held, since: s.Clock.Elapsed()}
	}
	if held == 0 {
		return Idle, nil
	}
	if s.Host.AllowedEpoch() != held {
		if err := s.gather(ctx, seen); err != nil {
			return retry, err
		}
		s.Host.AllowTakeover(held)
		s.since, s.giveUps = s.Clock.Elapsed(), 0
		return retry / 4, nil
	}
	if !s.settled && len(seen.Members) > 0 && seen.Since != held {
		waited := s.Clock.Elapsed() - s.since
		done, err := s.Host.ShipGathered(ctx, held, waited >= salvageAfter)
		if !done || err != nil {
			return min(max(waited/2, retry/4), time.Minute), err
		}
	}
	s.settled = true
	return s.keep(seen)
}

func (s *Membership) gather(ctx context.Context, r MemberSet) error {
	failures, err := s.Host.Gather(ctx, s.epoch, r)
	if err == nil {
		var silent []string
		for i, failure := range failures {
			if failure != nil {
				silent = append(silent, fmt.Sprintf("%s (%v)", r.Members[i].ID, failure))
			}
		}
		if r.Waived || r.MeetsEveryQuorum(func(m Member) bool { return failures[slices.Index(r.Members, m)] == nil }) {
			return nil
		}
		err = fmt.Errorf("%w. No answer from %s", ErrTooFew, strings.Join(silent, ", "))
	}
	// Each claim costs an epoch, so a node that keeps failing holds on for longer.
	if patience := s.TTL << min(s.giveUps, 4); s.Clock.Elapsed()-s.since > patience {
		s.Host.GiveUp()
		s.since, s.giveUps = s.Clock.Elapsed(), s.giveUps+1
	}
	return err
}

// keep moves the roster to what is wanted: it stops counting, lets the bucket catch
// up, writes the lease, and counts again once it has seen that very write.
func (s *Membership) keep(seen MemberSet) (time.Duration, error) {
	wanted := s.Host.Wanted()
	if s.target.Since == 0 && len(wanted.Members) == 0 && len(seen.Members) == 0 {
		return Idle, nil
	}
	if s.target.Since == 0 || !wanted.sameRules(s.target) {
		s.Host.CountAcks(0)
		var owed []string
		if seen.Acks > 0 {
			var err error
			if owed, err = s.Host.Unshipped(s.epoch); err != nil {
				return retry, err
			}
		}
		wanted.Since, wanted.Version = s.epoch, max(seen.Version, s.target.Version)+1
		s.target, s.owed, s.proposed = wanted, owed, false
	}
	if len(s.owed) > 0 {
		still, err := s.Host.Unshipped(s.epoch)
		if err != nil {
			return retry, err
		}
		if s.owed = slices.DeleteFunc(s.owed, func(name string) bool { return !slices.Contains(still, name) }); len(s.owed) > 0 {
			return retry, nil
		}
	}
	if !s.proposed {
		s.Host.Propose(s.target)
		s.proposed = true
	}
	if seen.Equal(s.target) {
		s.Host.CountAcks(s.target.Version)
	}
	return Idle, nil
}
