package election

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

const (
	// LoanTTL is the TTL of a borrowed lease, and so how long a borrower that dies holds the nodes up.
	LoanTTL = 5 * time.Second
	// borrowMargin is how long Borrow waits by default, beyond two TTLs of the lease.
	borrowMargin = 30 * time.Second
	// borrowPatience is how long Borrow waits before it says what for.
	borrowPatience = 3 * time.Second
)

// ErrLoanEnded says that a node has taken a borrowed lease.
var ErrLoanEnded = errors.New("a node has taken the lease back")

// Loan is the lease in the hands of a command, which has no database file and no peer link. To the
// nodes it is one more leader. It serves one goroutine at a time.
type Loan struct {
	Store store.Store
	Clock clock.Clock
	// ID and Session are used by no node, and by no other loan.
	ID, Session string
	// Wait bounds Borrow. If it is 0, that waits for two TTLs of the lease and 30 seconds.
	Wait time.Duration
	// Waiting, if set, is told what Borrow has been waiting for, each time that changes.
	Waiting func(reason string)

	lease     Lease // as last read or written
	etag      string
	seenAt    time.Duration // when etag was first seen
	lender    Lease         // the lease that the claim replaced
	usedEpoch uint64        // the highest epoch found on record for another session
}

// Borrow gets the lease once the bucket has every commit that a successor would keep: from a
// leader that hands over, or that has stopped or died. It returns the epoch. Whatever the result,
// the caller then calls Return.
func (l *Loan) Borrow(ctx context.Context) (uint64, error) {
	var told string
	for began := l.Clock.Elapsed(); ; {
		held, err := l.step(ctx)
		if held {
			return l.lease.Epoch, nil
		}
		waited, reason := l.Clock.Elapsed()-began, l.obstacle()
		switch {
		case errors.Is(err, store.ErrSetup):
			return 0, err
		case waited > cmp.Or(l.Wait, 2*l.lease.TTL()+borrowMargin):
			return 0, errors.Join(errors.New(reason), err)
		case waited > borrowPatience && reason != told && l.Waiting != nil:
			l.Waiting(reason)
			told = reason
		}
		if err := l.Clock.Sleep(ctx, promotePoll); err != nil {
			return 0, err
		}
	}
}

// step reads the lease, and then claims it, asks for it, or leaves it alone.
func (l *Loan) step(ctx context.Context) (held bool, err error) {
	if err := l.read(ctx); err != nil {
		return false, err
	}
	lease := l.lease
	silent := l.Clock.Elapsed()-l.seenAt >= lease.TTL()
	switch {
	case lease.SessionID == l.Session && !lease.Released && lease.Epoch > l.usedEpoch:
		return l.record(ctx)
	case l.claimable(silent) && !needsGathering(lease):
		err = l.claim(ctx)
	case lease.Released && lease.Successor == l.ID: // only a node can gather
		lease.Successor = lease.InstanceID
		err = l.write(ctx, lease)
	case lease.Released || lease.Stopped || lease.Successor == l.ID:
	case needsGathering(lease) && lease.Since != lease.Epoch: // the holder has yet to ship the last leader's tails
	case lease.Successor == "" || (lease.Solo && silent):
		lease.Successor = l.ID
		err = l.write(ctx, lease)
	}
	if errors.Is(err, store.ErrCondition) {
		return false, nil
	}
	return false, err
}

// claimable reports whether no running node leads by the lease last seen. silent says that the
// lease has not changed for its TTL, which proves nothing of a solo leader.
func (l *Loan) claimable(silent bool) bool {
	switch lease := l.lease; {
	case l.etag == "" || lease.SessionID == l.Session || lease.Stopped:
		return true
	case lease.Released:
		return lease.Successor == "" || lease.Successor == l.ID || silent
	}
	return silent && !l.lease.Solo
}

// needsGathering reports whether members may hold acknowledged commits that the bucket lacks.
func needsGathering(lease Lease) bool {
	return !lease.Waived && !lease.Forced && !lease.MeetsEveryQuorum(func(quorum.Member) bool { return false })
}

// obstacle says why the lease last seen cannot be had yet, and what an operator can do.
func (l *Loan) obstacle() string {
	switch lease := l.lease; {
	case l.etag == "":
		return "the lease cannot be read or written"
	case lease.Solo && !lease.Released && !lease.Stopped:
		return fmt.Sprintf("the solo leader %s has not handed over: while idle it does not look at the bucket. "+
			"If it is running, run PRAGMA walrust_sync or any write on it while this command waits, or stop it cleanly first. "+
			"If it was killed, start it and do the same, since it may hold commits that the bucket lacks", lease.InstanceID)
	case needsGathering(lease):
		return fmt.Sprintf("%s has not handed over with every commit shipped, and its members may hold acknowledged commits "+
			"that the bucket lacks. Start enough nodes for one to lead, which ships those; if they are lost for good, "+
			"see `walrust promote --force`", lease.InstanceID)
	}
	return fmt.Sprintf("the leader %s has neither handed over nor let its lease run out: see its last_error", l.lease.InstanceID)
}

// claim writes the lease under a new epoch. The next step reads whether that has landed.
func (l *Loan) claim(ctx context.Context) error {
	previous := l.lease
	if previous.SessionID != l.Session {
		l.lender = previous
	}
	if l.etag == "" { // the lease may have been deleted, and its epoch with it
		recorded, err := lastEpoch(ctx, l.Store)
		if err != nil {
			return err
		}
		l.usedEpoch = max(l.usedEpoch, recorded)
	}
	now := l.Clock.Now().UTC()
	lease := Lease{InstanceID: l.ID, SessionID: l.Session, Epoch: max(previous.Epoch, l.usedEpoch) + 1,
		ClaimedAt: now, RenewedAt: now, TTLSecs: LoanTTL.Seconds(), MemberSet: previous.MemberSet}
	lease.Waived = len(lease.Members) > 0 && (lease.Waived || previous.Forced)
	return l.write(ctx, lease)
}

// record puts the claimed epoch on record, and reports whether no other session has used it.
func (l *Loan) record(ctx context.Context) (bool, error) {
	unique, err := recordEpoch(ctx, l.Store, Epoch{Epoch: l.lease.Epoch, InstanceID: l.ID, SessionID: l.Session,
		ClaimedAt: l.lease.ClaimedAt, Reason: "rollback", Previous: l.lender.InstanceID})
	if err == nil && !unique {
		l.usedEpoch = l.lease.Epoch
	}
	return unique, err
}

// Renew extends the lease for LoanTTL, or returns ErrLoanEnded.
func (l *Loan) Renew(ctx context.Context) error {
	if err := l.read(ctx); err != nil {
		return err
	}
	lease := l.lease
	if lease.SessionID != l.Session || lease.Released {
		return ErrLoanEnded
	}
	lease.RenewedAt = l.Clock.Now().UTC()
	return l.write(ctx, lease)
}

// Return gives the lease back, or withdraws the request for it. It returns the id of the running
// node that is to lead next, or "" if any node may.
func (l *Loan) Return(ctx context.Context) (successor string, err error) {
	for range maxHandoverTries {
		if err = l.read(ctx); err != nil {
			continue
		}
		lease := l.lease
		switch {
		case lease.SessionID == l.Session && lease.Released:
			return lease.Successor, nil
		case lease.SessionID == l.Session && l.lender.Stopped: // it stays the solo node's, which claims anew when it starts
			lease = l.lender
			lease.Epoch, lease.Successor, lease.Changes = l.lease.Epoch, "", "" // the hints are out of date
		case lease.SessionID == l.Session:
			lease.Released = true
			if l.lender.Released && l.lender.Successor == l.ID {
				lease.Successor = cmp.Or(lease.Successor, l.lender.InstanceID)
			}
		case lease.Successor != l.ID:
			return "", nil
		case lease.Released:
			lease.Successor = lease.InstanceID
		default:
			lease.Successor = ""
		}
		err = l.write(ctx, lease)
		if err == nil {
			return lease.Successor, nil
		}
	}
	return "", fmt.Errorf("give the lease back: %w", err)
}

func (l *Loan) read(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, LoanTTL)
	defer cancel()
	lease, etag, err := ReadLease(ctx, l.Store)
	if err == nil && etag != l.etag {
		l.lease, l.etag, l.seenAt = lease, etag, l.Clock.Elapsed()
	}
	return err
}

// write replaces the version of the lease last seen.
func (l *Loan) write(ctx context.Context, lease Lease) error {
	ctx, cancel := context.WithTimeout(ctx, LoanTTL)
	defer cancel()
	lease.Serial = l.lease.Serial + 1
	_, err := writeLease(ctx, l.Store, lease, l.etag)
	return err
}

// HasTakenOver reports whether the bucket records that the leader of epoch has opened a database's gate.
func HasTakenOver(ctx context.Context, s store.Store, epoch uint64, database string) bool {
	_, err := store.GetJSON(ctx, s, epochPrefix(epoch)+"/"+database+".json", &fenceRecord{})
	return err == nil
}
