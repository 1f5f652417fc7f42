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
	"github.com/walrust-go/walrust/shipper"
)

var _ quorum.Host = (*leaseRunner)(nil)

// keepRoster drives the real steward.
func (r *leaseRunner) keepRoster() {
	steward := quorum.Membership{Host: r, Clock: r.clock, TTL: leaseTTL}
	for {
		r.steward.rung = false
		wait, err := steward.Step(context.Background())
		if err != nil {
			r.w.logf("%s: %v", r.steward.name, err)
		}
		if r.view.Held != 0 {
			wait, r.blocked = min(wait, 300*time.Millisecond), errors.Is(err, quorum.ErrTooFew)
		}
		if r.blocked {
			r.w.note("too few members")
		}
		r.clock.wait(wait, true)
	}
}

func (r *leaseRunner) Lease() (uint64, quorum.MemberSet) {
	r.w.preempt()
	return r.view.Held, r.view.Lease.MemberSet
}

func (r *leaseRunner) Gather(_ context.Context, epoch uint64, roster quorum.MemberSet) ([]error, error) {
	if err := r.disk.shelf.Raise(epoch); err != nil {
		return nil, err
	}
	if err := r.checkPromise(epoch, r.disk.shelf.promised); err != nil {
		return nil, err
	}
	r.disk.gathered = r.w.newShelf()
	gathered := r.disk.gathered.open()
	keep := func(record []byte) error {
		p, _ := tail.Decode(record)
		return gathered.Append(p.Meta, record)
	}
	if err := r.disk.shelf.open().Each(keep); err != nil {
		return nil, err
	}
	failures := make([]error, len(roster.Members))
	for i, m := range roster.Members {
		if m.Key != r.member().Key {
			failures[i] = r.fence(epoch, m, keep)
		}
	}
	return failures, nil
}

func (r *leaseRunner) checkPromise(epoch, promised uint64) error {
	if promised <= epoch {
		return nil
	}
	r.lease.floor = max(r.lease.floor, promised)
	r.task.ring()
	return tail.ErrDeposed
}

func (r *leaseRunner) fence(epoch uint64, m quorum.Member, keep func([]byte) error) error {
	var records [][]byte
	var promised uint64
	other := r.w.nodeNamed(m.ID)
	err := r.call(other, func() error {
		if err := other.disk.shelf.Raise(epoch); err != nil {
			return err
		}
		// The fenced node is not told to step down, so that only its promise holds it back.
		if promised = other.disk.shelf.promised; other.member().Key != m.Key {
			return errDisk
		}
		return other.disk.shelf.open().Each(func(record []byte) error {
			records = append(records, record)
			return nil
		})
	})
	if err == nil {
		err = r.checkPromise(epoch, promised)
	}
	for _, record := range records {
		if err == nil {
			err = keep(record)
		}
	}
	return err
}

func (r *leaseRunner) AllowTakeover(epoch uint64) {
	r.w.preempt()
	r.cleared = epoch
	r.task.ring()
	if w, n := r.w, r.node; w.doomed > 0 && !w.healed {
		w.doomed--
		w.after(w.between(0, 3*w.latency), func() {
			if n.up() {
				w.takeDown(n)
			}
		})
	}
}

func (r *leaseRunner) AllowedEpoch() uint64 { return r.cleared }

func (r *leaseRunner) ShipGathered(ctx context.Context, epoch uint64, salvage bool) (bool, error) {
	if len(r.disk.gathered.files) == 0 {
		return true, nil
	}
	// An open database usually wins the race, so most salvages here start early.
	done, err := shipper.ShipGathered(ctx, newLog(r.link, r.clock), epoch, r.disk.gathered.open(), salvage || r.w.chance(r.w.eagerSalvage))
	if done && err == nil {
		r.disk.gathered = r.w.newShelf()
	}
	return done, err
}

func (r *leaseRunner) GiveUp() {
	r.lease.abdicate = !r.view.Lease.Solo
	r.task.ring()
}

func (r *leaseRunner) Wanted() quorum.MemberSet {
	maps.DeleteFunc(r.present, func(_ quorum.Member, at time.Duration) bool { return r.w.now-at > time.Second })
	followers := slices.SortedFunc(maps.Keys(r.present), func(a, b quorum.Member) int { return strings.Compare(a.ID+a.Disk, b.ID+b.Disk) })
	return quorum.NewMemberSet(r.member(), followers, r.needs)
}

func (r *leaseRunner) CountAcks(version uint64) {
	r.w.preempt()
	r.lease.counting = version
}

func (r *leaseRunner) Unshipped(epoch uint64) (owed []string, err error) {
	r.w.preempt()
	starts, err := tail.Starts(r.disk.shelf)
	for _, start := range starts {
		if start.Epoch == epoch {
			owed = append(owed, batchKey(start.Batch))
		}
	}
	return owed, err
}

func (r *leaseRunner) Propose(roster quorum.MemberSet) {
	r.w.note("members changed")
	r.proposal = &roster
	r.task.ring()
}

func (r *leaseRunner) spent(roster quorum.MemberSet) bool {
	r.lease.counting = 0
	owed, _ := r.Unshipped(roster.Since)
	return len(roster.Members) == 0 || (len(owed) == 0 && roster.Members[0].Key == r.member().Key)
}

// gone is true to the facts, unless the lease is to be defied.
func (r *leaseRunner) gone(session string) bool {
	for _, n := range r.w.nodes {
		if n.disk == r.w.sessions[session] && n.up() {
			return r.w.leaseDefied && r.w.chance(r.w.falseAlarms)
		}
	}
	return true
}

func (r *runner) Tails(epoch uint64, use func(...*tail.Log) error) error {
	if !r.w.linked {
		return nil
	}
	gathered := r.disk.gathered.open()
	if r.lease.epoch != epoch {
		return errPeer
	}
	return use(r.file.records, gathered)
}

// linkSeeds marks the seeds whose nodes have a peer link.
const linkSeeds = 1 << 32

// drawLink replaces some of the weather. A forced promotion or a deleted lease ends
// the promise of a quorum, so few seeds have them.
func (w *world) drawLink() {
	s := &w.scheduler
	w.linkLatency, w.hugeCommits, w.eagerSalvage = pick(s, time.Millisecond, 20*time.Millisecond), pick(s, 0, 0, 0.05), pick(s, 0, 0, 0.5)
	w.commitEvery, w.fastFailover = pick(s, 100*time.Millisecond, 300*time.Millisecond), w.chance(0.7)
	w.strikeEvery, w.requestFaults = pick(s, time.Second, 3*time.Second), min(w.requestFaults, 0.1)
	if w.gentle {
		return
	}
	w.linkFaults, w.falseAlarms = pick(s, 0, 0.01, 0.05), pick(s, 0, 0.2)
	waives := w.chance(0.1)
	w.faults = slices.DeleteFunc(slices.Concat(w.faults, linkFaultKinds, linkFaultKinds), func(f fault) bool {
		return w.chance(0.3) || (!waives && (f.name == "forced promotion" || f.name == "lease deleted"))
	})
	w.faults = append(w.faults, pick(s, linkFaultKinds...))
}
