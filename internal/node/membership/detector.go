package membership

import (
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/task"
)

// deadAfter is how long a leader's port must refuse connections before the leader counts as
// dead. It outlasts the takeover by another process of the leader's node.
const deadAfter = 500 * time.Millisecond

// watchResult is how one attempt to watch the leader went.
type watchResult int

const (
	notDialed   watchResult = iota // this node leads, or the lease names nobody to connect to
	watchEnded                     // the watch was open, and is no longer
	portRefused                    // the leader's machine answered that nothing listens
	dialFailed                     // any other failure
)

// failureDetector decides, from the ends of a follower's watches, when to dial again, when to
// read the lease ahead of its poll, and when the leader is dead. A wrong verdict costs a
// failover and no data, because the fence keeps the log safe.
type failureDetector struct {
	fastFailover bool
	leasePoll    time.Duration

	// contact is the last lease that this node held, or had a watch open under. For a leader
	// that was only dialed, its Epoch is 0.
	contact      election.Lease
	wasLeading   bool
	lostAt       time.Duration // when that contact ended
	refusedSince time.Duration // 0 unless that leader's port refuses
	nextReadAt   time.Duration
}

type verdict struct {
	pause      time.Duration // before the next attempt, unless the lease changes
	leaderDead bool
	readLease  bool
}

func (d failureDetector) step(view election.View, result watchResult, now time.Duration) (failureDetector, verdict) {
	lease, leading := view.Lease, view.Held != 0
	if leading {
		d.contact = lease
	} else if d.wasLeading { // a former leader looks out for its successor, as its followers do
		d.lostAt, d.nextReadAt = now, 0
	}
	d.wasLeading = leading

	v := verdict{pause: task.Forever}
	if result == watchEnded {
		d.contact, d.lostAt, d.nextReadAt = lease, now, 0
	}
	if result != notDialed {
		v.pause = min(max(link.MinRedial, (now-d.lostAt)/8), link.MaxRedial)
		if !d.contact.SameLeader(lease) && now-d.lostAt > link.MaxRedial { // a new leader is dialed often at first
			d.contact, d.lostAt = election.Lease{SessionID: lease.SessionID, Link: lease.Link}, now
			v.pause = link.MinRedial
		}
	}

	// Only a leader that this node has reached can be declared dead: a port that has always
	// refused may be a wrong address.
	hadContact := d.contact.Epoch != 0 && d.contact.SameLeader(lease)
	switch {
	case result != portRefused || !hadContact || !d.fastFailover:
		d.refusedSince = 0
	case d.refusedSince == 0:
		d.refusedSince = now
	default:
		v.leaderDead = now-d.refusedSince >= deadAfter
	}

	// The next leader's claim is moments away, so the lease is read ahead of its poll.
	if sinceLost := now - d.lostAt; !leading && hadContact && sinceLost < d.leasePoll {
		v.pause = min(v.pause, link.MinRedial)
		if now >= d.nextReadAt {
			d.nextReadAt, v.readLease = now+max(link.MinRedial, sinceLost), true
		}
	}
	return d, v
}
