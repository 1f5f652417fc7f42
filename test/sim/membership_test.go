package sim

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/shipper"
)

var _ quorum.Host = (*leaseDriver)(nil)

// runMembership drives the real quorum.Membership.
func (d *leaseDriver) runMembership() {
	membership := quorum.Membership{Host: d, Clock: d.clock, TTL: leaseTTL}
	for {
		d.membership.notified = false
		wait, err := membership.Step(context.Background())
		if err != nil {
			d.w.logf("%s: %v", d.membership.name, err)
		}
		if d.view.Held != 0 {
			wait, d.tooFew = min(wait, 300*time.Millisecond), errors.Is(err, quorum.ErrTooFew)
		}
		if d.tooFew {
			d.w.reach("too few members")
		}
		d.clock.wait(wait, true)
	}
}

func (d *leaseDriver) Lease() (uint64, quorum.MemberSet) {
	d.w.preempt()
	return d.view.Held, d.view.Lease.MemberSet
}

func (d *leaseDriver) Gather(_ context.Context, epoch uint64, members quorum.MemberSet) ([]error, error) {
	if err := d.disk.tails.Raise(epoch); err != nil {
		return nil, err
	}
	if err := d.checkPromise(epoch, d.disk.tails.promised); err != nil {
		return nil, err
	}
	d.disk.gathered = d.w.newTailStore()
	gathered := d.disk.gathered.open()
	keep := func(record []byte) error {
		p, _ := tail.Decode(record)
		return gathered.Append(p.Meta, record)
	}
	if err := d.disk.tails.open().Each(keep); err != nil {
		return nil, err
	}
	failures := make([]error, len(members.Members))
	for i, m := range members.Members {
		if m.Key != d.member().Key {
			failures[i] = d.gatherFrom(epoch, m, keep)
		}
	}
	return failures, nil
}

func (d *leaseDriver) checkPromise(epoch, promised uint64) error {
	if promised <= epoch {
		return nil
	}
	shm.Raise(&d.control.RejectedEpoch, promised)
	d.task.notify()
	return tail.ErrDeposed
}

func (d *leaseDriver) gatherFrom(epoch uint64, m quorum.Member, keep func([]byte) error) error {
	var records [][]byte
	var promised uint64
	other := d.w.nodeNamed(m.ID)
	err := d.call(other, func() error {
		if err := other.disk.tails.Raise(epoch); err != nil {
			return err
		}
		// The member is not told to step down, so that only its promise holds it back.
		promised = other.disk.tails.promised
		if other.member().Key != m.Key {
			return errDisk
		}
		return other.disk.tails.open().Each(func(record []byte) error {
			records = append(records, record)
			return nil
		})
	})
	if err == nil {
		err = d.checkPromise(epoch, promised)
	}
	for _, record := range records {
		if err == nil {
			err = keep(record)
		}
	}
	return err
}

func (d *leaseDriver) AllowTakeover(epoch uint64) {
	d.w.preempt()
	d.allowedEpoch = epoch
	d.task.notify()
	if w, n := d.w, d.node; w.dyingLeaders > 0 && !w.healed {
		w.dyingLeaders--
		w.after(w.between(0, 3*w.latency), func() {
			if n.up() {
				w.takeDown(n)
			}
		})
	}
}

func (d *leaseDriver) AllowedEpoch() uint64 { return d.allowedEpoch }

func (d *leaseDriver) ShipGathered(ctx context.Context, epoch uint64, mayPut bool) (bool, error) {
	if len(d.disk.gathered.files) == 0 {
		return true, nil
	}
	// An open database usually wins the race, so many of these PUTs start early.
	done, err := shipper.ShipGathered(ctx, newLog(d.bucket, d.clock), epoch, d.disk.gathered.open(), mayPut || d.w.chance(d.w.eagerGatheredPuts))
	if done && err == nil {
		d.disk.gathered = d.w.newTailStore()
	}
	return done, err
}

func (d *leaseDriver) GiveUp() {
	if !d.view.Lease.Solo {
		d.requestAbdication()
	}
}

func (d *leaseDriver) Wanted() quorum.MemberSet {
	maps.DeleteFunc(d.lastHeard, func(_ quorum.Member, at time.Duration) bool { return d.w.now-at > time.Second })
	followers := slices.SortedFunc(maps.Keys(d.lastHeard), func(a, b quorum.Member) int { return strings.Compare(a.ID+a.Disk, b.ID+b.Disk) })
	return quorum.NewMemberSet(d.member(), followers, d.needs)
}

func (d *leaseDriver) CountAcks(version uint64) {
	d.w.preempt()
	if version != 0 {
		d.control.Followers.Store(int64(len(d.view.Lease.Members) - 1))
	}
	d.control.CountedVersion.Store(version)
}

func (d *leaseDriver) Unshipped(epoch uint64) (unshipped []string, err error) {
	d.w.preempt()
	starts, err := tail.Starts(d.disk.tails)
	for _, start := range starts {
		if start.Epoch == epoch {
			unshipped = append(unshipped, batchKey(start.Batch))
		}
	}
	return unshipped, err
}

func (d *leaseDriver) Propose(members quorum.MemberSet) {
	d.w.reach("members changed")
	d.proposal = &members
	d.task.notify()
}

func (d *leaseDriver) allShipped(members quorum.MemberSet) bool {
	d.control.CountedVersion.Store(0)
	unshipped, _ := d.Unshipped(members.Since)
	return len(members.Members) == 0 || (len(unshipped) == 0 && members.Members[0].Key == d.member().Key)
}

// isDead tells the truth, but for false alarms in the seeds whose faults may open two gates.
func (d *leaseDriver) isDead(session string) bool {
	for _, n := range d.w.nodes {
		if n.disk == d.w.sessions[session] && n.up() {
			return d.w.splitBrainAllowed && d.w.chance(d.w.falseAlarms)
		}
	}
	return true
}

func (r *runner) Tails(epoch uint64, use func(...*tail.Log) error) error {
	if !r.w.linked {
		return nil
	}
	gathered := r.disk.gathered.open()
	if r.Epoch() != epoch {
		return errPeer
	}
	return use(r.file.records, gathered)
}

// linkSeeds marks the seeds whose nodes have a peer link.
const linkSeeds = 1 << 32

// drawLink replaces some of the conditions. A forced promotion or a deleted lease ends
// the promise of a quorum, so few seeds have them.
func (w *world) drawLink() {
	s := &w.scheduler
	w.linkLatency, w.hugeCommits, w.eagerGatheredPuts = pick(s, time.Millisecond, 20*time.Millisecond), pick(s, 0, 0, 0.05), pick(s, 0, 0, 0.5)
	w.commitEvery, w.fastFailover = pick(s, 100*time.Millisecond, 300*time.Millisecond), w.chance(0.7)
	w.faultEvery, w.requestFaults = pick(s, time.Second, 3*time.Second), min(w.requestFaults, 0.1)
	if w.gracefulOnly {
		return
	}
	w.linkFaults, w.falseAlarms = pick(s, 0, 0.01, 0.05), pick(s, 0, 0.2)
	waives := w.chance(0.1)
	w.faults = slices.DeleteFunc(slices.Concat(w.faults, linkFaultKinds, linkFaultKinds), func(f fault) bool {
		return w.chance(0.3) || (!waives && (f.name == "forced promotion" || f.name == "lease deleted"))
	})
	w.faults = append(w.faults, pick(s, linkFaultKinds...))
}
