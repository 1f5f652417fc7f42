package hints

import (
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const (
	// busyPolls is how many polls follow a change, before a database counts as quiet.
	busyPolls = 10
	// QuietPoll is the time between the polls of a quiet database that no hint has named.
	QuietPoll = 5 * time.Minute
)

// Pacer is one database's use of the hints. It serves one goroutine.
type Pacer struct {
	node  *shm.Node
	group int
	poll  time.Duration

	hint      uint64        // the group's, at the last TakeHint
	changedAt time.Duration // when the database last had a batch or a hint
	quiet     bool          // the next poll waits for a hint

	// minSurplus is the least by which the file's batches have exceeded the count, in surplusEpoch.
	minSurplus   int64
	surplusEpoch uint64
}

// NewPacer returns the pacer of a database that polls at the given interval while it is busy.
func NewPacer(node *shm.Node, database string, poll, now time.Duration) *Pacer {
	return &Pacer{node: node, group: groupOf(database), poll: poll, changedAt: now}
}

// TakeHint reports whether a quiet database's group has changed since the last call.
func (p *Pacer) TakeHint(now time.Duration) bool {
	hint := p.node.LeaseHints[p.group].Load()
	woken := hint != p.hint && p.quiet
	p.hint = hint
	if woken {
		p.changedAt = now
	}
	return woken
}

// MissedBatches reports whether the lease counts batches that polls have not found, as
// when they have been pruned. next is the batch that the file needs next.
func (p *Pacer) MissedBatches(next batch.Number) bool {
	hint := p.node.LeaseHints[p.group].Load()
	epoch, surplus := hint>>32, int64(next)-int64(uint32(hint))
	missed := epoch == p.surplusEpoch && surplus < p.minSurplus
	if missed || epoch != p.surplusEpoch {
		p.minSurplus, p.surplusEpoch = surplus, epoch
	}
	return missed && hint != 0
}

// Applied records that a follower's poll has found a batch.
func (p *Pacer) Applied(now time.Duration) { p.changedAt = now }

// Shipped counts a leader's batch. With publishEarly, followers may have stopped polling,
// and the caller must wake the lease driver to write the counts before the next renewal.
func (p *Pacer) Shipped(now time.Duration) (publishEarly bool) {
	p.node.Shipped[p.group].Add(1)
	publishEarly = now-p.changedAt > busyPolls/2*p.poll && ManyDatabases(p.node)
	if publishEarly {
		p.node.ChangesPending.Store(true)
	}
	p.changedAt = now
	return publishEarly
}

// UpdateQuiet decides, after a poll, whether the database now waits for a hint instead of polling.
func (p *Pacer) UpdateQuiet(leading bool, now time.Duration) (quiet bool) {
	p.quiet = !leading && p.hint != 0 && now-p.changedAt > busyPolls*p.poll && ManyDatabases(p.node)
	return p.quiet
}
