package node

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// roster returns the lease's roster if this node wrote it, and whether its
// acknowledgements count now. The caller holds outflow.mu.
func (r *runner) roster() (roster quorum.MemberSet, counts bool) {
	o, version, gate := &r.outflow, r.NodeControl.CountedVersion.Load(), r.Control.Gate.Load()
	if version != 0 && (o.roster.Version != version || o.roster.Since != gate) {
		o.roster = r.node.note().Lease.MemberSet
	}
	if o.roster.Since != gate {
		return quorum.MemberSet{}, false
	}
	return o.roster, version != 0 && o.roster.Version == version && o.roster.Acks > 0
}

// Writers are slowed from lagCommits ahead of the members, and most at twice that.
const lagCommits = 2000

// survey posts how many members could acknowledge now, and how far behind they are.
func (r *runner) survey() (followed, counting bool) {
	o := &r.outflow
	o.mu.Lock()
	defer o.mu.Unlock()
	roster, counting := r.roster()
	inSync, lag := 0, uint64(0)
	if counting {
		streaming := map[quorum.Key]bool{r.node.link.key: true}
		for f := range o.followers {
			streaming[f.key] = true
		}
		inSync = roster.Count(func(m quorum.Member) bool { return streaming[m.Key] })
	}
	safe := max(r.Control.Safe.Load(), r.Control.Durable.Load())
	if behind := r.Control.Commits.Load() - safe; inSync > 0 && behind > lagCommits {
		lag = 750 + min((behind-lagCommits)*250/lagCommits, 249)
	}
	r.Control.InSync.Store(int64(inSync))
	r.Control.Lag.Store(lag)
	return len(o.followers) > 0, counting
}

// tally counts a member's word, and acknowledges the commits that it makes safe.
func (r *runner) tally(key quorum.Key, at tail.Progress) {
	o := &r.outflow
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.vouched) > mostFollowers || o.vouched == nil {
		o.vouched = map[quorum.Key]tail.Progress{}
	}
	if at.Compare(o.vouched[key].Offset) > 0 {
		o.vouched[key] = at
	}
	roster, counts := r.roster()
	if !counts {
		return
	}
	levels := roster.Levels(o.vouched)
	var moved bool
	for n, level := range levels {
		moved = moved || level.Serial > r.Control.Acked[n].Load()
		shm.Raise(&r.Control.Acked[n], level.Serial)
	}
	if shm.Raise(&r.Control.Safe, levels[1].Serial); moved {
		r.node.progress.Notify()
	}
	if levels[1].Compare(o.safe) > 0 {
		o.safe = levels[1].Offset
		o.status.ring()
	}
}

// vouchForSelf is the leader's own acknowledgement, beside its followers'.
func (r *runner) vouchForSelf(ctx context.Context) error {
	var trouble report.Once
	for {
		grown := r.tail.Changed()
		r.outflow.mu.Lock()
		roster, _ := r.roster()
		r.outflow.mu.Unlock()
		if last := r.tail.Last(); roster.Acks > 0 && last.Epoch == roster.Since {
			at, err := tail.Acknowledge(r.tail, r.node.link.shelf, last)
			if trouble.Set(r.Path+": commits wait for the bucket", err); err == nil {
				r.tally(r.node.link.key, at)
			}
		}
		if !sleep(ctx, grown, time.Hour) {
			return nil
		}
	}
}
