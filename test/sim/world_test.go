package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/shipper"
)

const (
	faultPeriod = 20 * time.Second
	// maxEvents is far more than a seed needs, and ends one that spins.
	maxEvents = 500_000
)

// world is one run: a bucket, its nodes, and all that the checks know.
type world struct {
	// leaseWrittenAt is in true time. storeSkew is how far a faulty store's Date runs ahead of it.
	leaseWrittenAt, storeSkew time.Duration

	scheduler
	conditions
	bucket   bucket
	nodes    []*node
	inFlight int // requests yet to arrive
	wals     uint32

	realCompactors bool
	compactors     int
	idleCompactors []*shipper.Compactor

	commits  []*commit
	history  []entry
	opened   uint64            // the highest epoch whose gate has opened on a log
	lease    election.Lease    // as last written
	sessions map[string]*disk  // who made each
	replaced map[string]string // the session whose lease each took

	linked       bool // the nodes have a peer link
	fastFailover bool
	waived       bool      // an operator has given up what only members hold
	dyingLeaders int       // how many of the next leaders die as they take over
	safeCommits  []*commit // acknowledged by members

	gracefulOnly      bool // only gracefulFaults occur
	splitBrainAllowed bool // splitBrainFaults may occur
	healed, done      bool
	seen              map[string]bool
}

// conditions is how hard a seed is. Each seed draws its own, and leaves some faults
// out altogether, so that the rest get to build on each other.
type conditions struct {
	faults              []fault
	latency, pruneDelay time.Duration
	// The mean times between commits and between faults.
	commitEvery, faultEvery time.Duration
	// Each is a probability.
	requestFaults, batchFaults, fenceFaults                 float64
	diskFaults, spoolFaults, preemptions                    float64
	retaining, waiting                                      float64
	linkFaults, hugeCommits, falseAlarms, eagerGatheredPuts float64
	linkLatency                                             time.Duration
}

var noFaults = conditions{latency: 20 * time.Millisecond}

func newWorld(seed uint64) *world {
	return &world{scheduler: scheduler{rand: rand.New(rand.NewPCG(seed, 0))}, conditions: noFaults, linked: seed >= linkSeeds,
		sessions: map[string]*disk{}, replaced: map[string]string{}, seen: map[string]bool{}}
}

// reach records that the run has reached a case, for the check of coverage.
func (w *world) reach(what string) { w.seen[what] = true }

func (w *world) addNode(role config.Role, content *commit) *node {
	n := &node{w: w, id: fmt.Sprintf("n%d", len(w.nodes)), role: role, clock: w.newClock(), disk: w.newDisk(content)}
	n.clearControlBlocks()
	n.cutUntil = map[*node]time.Duration{}
	n.bucket = &bucketClient{w: w, node: n}
	w.nodes = append(w.nodes, n)
	w.reach("role " + string(role))
	w.logf("%s: role %s, holds %s", n.id, role, content)
	return n
}

func (w *world) drawConditions() {
	s := &w.scheduler
	some := func(faults []fault) []fault {
		return slices.DeleteFunc(slices.Clone(faults), func(fault) bool { return w.chance(0.5) })
	}
	w.latency = pick(s, 5*time.Millisecond, 40*time.Millisecond, 150*time.Millisecond)
	w.retaining, w.pruneDelay = pick(s, 0, 0.1, 0.5, 1), pick(s, time.Millisecond, 300*time.Millisecond, 3*time.Second)
	w.commitEvery, w.waiting = pick(s, 200*time.Millisecond, 500*time.Millisecond, 2*time.Second), pick(s, 0, 0.5, 1, 1)
	w.realCompactors = w.chance(0.5)
	w.faultEvery = pick(s, 700*time.Millisecond, 1500*time.Millisecond, 3*time.Second)
	w.gracefulOnly = w.chance(0.08)
	if w.gracefulOnly {
		w.faults = gracefulFaults
		return
	}
	if w.chance(0.2) {
		w.drawSlowFences()
		return
	}
	w.faults = append(append(some(gracefulFaults), some(harshFaults)...), pick(s, harshFaults...))
	w.splitBrainAllowed = w.chance(0.55)
	if w.splitBrainAllowed {
		w.faults = append(append(w.faults, some(splitBrainFaults)...), pick(s, splitBrainFaults...), pick(s, splitBrainFaults...))
	}
	w.requestFaults, w.batchFaults = pick(s, 0, 0.02, 0.1, 0.25), pick(s, 0, 0.1, 0.4)
	w.diskFaults, w.spoolFaults, w.preemptions = pick(s, 0, 0, 0.2), pick(s, 0, 0, 0, 0.05), pick(s, 0, 0, 0.002, 0.01)
}

// drawSlowFences makes common what takes many faults at once: a fence that is slow to
// arrive, while another leader writes on and retention is close behind.
func (w *world) drawSlowFences() {
	s := &w.scheduler
	w.splitBrainAllowed = true
	w.faults = slices.DeleteFunc(slices.Concat(harshFaults, splitBrainFaults), func(f fault) bool {
		return f.name != "forced promotion" && f.name != "lease deleted" && f.name != "power loss"
	})
	w.commitEvery, w.waiting, w.faultEvery = 300*time.Millisecond, pick(s, 0.5, 1), pick(s, time.Second, 2*time.Second)
	w.retaining, w.pruneDelay = pick(s, 0.5, 1), pick(s, time.Millisecond, 300*time.Millisecond)
	w.fenceFaults, w.batchFaults, w.spoolFaults = 0.7, pick(s, 0, 0.3), pick(s, 0, 0.2)
}

func (w *world) drawNodes() {
	s := &w.scheduler
	var adopted *commit
	if w.chance(0.3) {
		adopted = w.newCommit(nil)
	}
	roles := []config.Role{config.RoleAuto}
	if !w.gracefulOnly && w.chance(0.15) {
		roles = pick(s, []config.Role{config.RoleSolo}, []config.Role{config.RoleSolo, config.RoleAuto})
	}
	count, needs, zones := pick(s, 1, 2, 2, 2, 3, 3, 3, 4), []quorum.Need(nil), []string{""}
	if w.linked {
		count, needs = pick(s, 2, 3, 3, 5), pick(s, nil, []quorum.Need{quorum.Majority}, []quorum.Need{quorum.Majority}, []quorum.Need{quorum.All})
		zones = pick(s, zones, zones, []string{"east", "west"})
		w.reach(fmt.Sprintf("%d nodes", count))
	}
	// Solo nodes with one id, each on its own disk, succeed each other whenever one starts.
	redeploys := !w.linked && w.splitBrainAllowed && w.chance(0.1)
	if redeploys {
		roles = []config.Role{config.RoleSolo}
	}
	for i := range count {
		role, content := pick(s, roles...), adopted
		if i > 0 && w.chance(0.15) {
			role = config.RoleFollower
		}
		if i > 0 && w.chance(0.6) {
			content = nil
		}
		n := w.addNode(role, content)
		if redeploys {
			n.id = w.nodes[0].id
		}
		n.needs, n.zone = needs, zones[i%len(zones)]
		w.after(w.between(0, pick(s, 0, time.Second)), func() { n.start() })
	}
}

// duringFaults repeats do, about once a period.
func (w *world) duringFaults(period time.Duration, do func()) {
	w.after(w.between(0, 2*period), func() {
		if !w.healed {
			do()
			w.duringFaults(period, do)
		}
	})
}

// simulate runs a whole seed: a period of faults, and then the recovery.
func (w *world) simulate() {
	w.drawConditions()
	if w.linked {
		w.drawLink()
	}
	w.drawNodes()
	w.duringFaults(w.commitEvery, func() {
		for _, n := range w.nodes {
			n.commit(w.chance(w.waiting))
		}
	})
	w.duringFaults(w.faultEvery, w.injectFault)
	w.after(faultPeriod, w.heal)
	w.run()
}

func (w *world) run() {
	defer w.killAll()
	for !w.done && w.failure == nil {
		w.runNext()
		w.checkNodes()
		if w.planned > maxEvents {
			w.fail(progress, "the run is spinning")
		}
	}
}

// restore replays the log as `walrust restore` does, and judges the result.
func (w *world) restore() (*commit, error) {
	var m image
	atLeast := w.head().Next
	if err := restore.Replay(context.Background(), newLog(&bucketClient{w: w}, w.newClock()), &m, nil); err != nil {
		return nil, err
	}
	w.checkPosition("a restore", m.at)
	if m.at.Next < atLeast {
		w.fail(ackedIsKept, "a restore stops before batch %d, though the log had reached %d", m.at.Next, atLeast)
	}
	return w.content(m.at.Checksum), nil
}
