// Package sim runs walrust's real decisions against a model of everything else. One seed decides
// all that happens. Safety is checked after every event of a period of faults, and progress
// once the faults have ended.
//
// The real code is the step functions of the lease driver and the database driver, the elector,
// the membership, the replica, the compactor, capture's position tracker, the tails and their
// streams, the ack tracker, the wait of a commit, and replay. The model is the bucket, the
// network, clocks, disks, the database's pages and WAL, and the loops that do the drivers' I/O.
//
//	WALRUST_SIM_SEED=n   run that seed alone, and print its whole trace
//	WALRUST_SIM_SEEDS=n  run n seeds
//	WALRUST_SIM_FIRST=n  skip the first n
//	WALRUST_SOAK=1       run TestSoakSimulation, a million seeds unless told
package sim

import (
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	// A seed's garbage is small and short-lived, so with the default, collections take a quarter of the time.
	debug.SetGCPercent(1600)
	m.Run()
}

func setting(t *testing.T, name string, fallback uint64) uint64 {
	t.Helper()
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return n
}

func runSeed(seed uint64, tracing bool) *world {
	w := newWorld(seed)
	w.tracing = tracing
	w.simulate()
	return w
}

// sweepResult is the outcome of many seeds.
type sweepResult struct {
	seed    uint64 // the lowest that failed
	failure *failure
	seen    map[string]int // in how many seeds
}

// sweep runs seeds on every processor, up to the first whose failure counts.
func sweep(first, count uint64, counts func(*failure) bool) sweepResult {
	s := sweepResult{seed: first + count, seen: map[string]int{}}
	var mu sync.Mutex
	var taken atomic.Uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for more := true; more; {
				seed := first + taken.Add(1) - 1
				if seed >= first+count {
					return
				}
				w := runSeed(seed, false)
				mu.Lock()
				for what := range w.seen {
					s.seen[what]++
				}
				if w.failure != nil && counts(w.failure) && seed < s.seed {
					s.seed, s.failure = seed, w.failure
				}
				more = s.failure == nil
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	return s
}

func anyFailure(*failure) bool { return true }

// traceLines is how much of its trace a failure prints.
const traceLines = 150

func mustPass(t *testing.T, first, count uint64) sweepResult {
	t.Helper()
	first, count = first+setting(t, "WALRUST_SIM_FIRST", 0), setting(t, "WALRUST_SIM_SEEDS", count)
	began := time.Now()
	s := sweep(first, count, anyFailure)
	if s.failure != nil {
		trace := runSeed(s.seed, true).trace
		t.Fatalf("seed %d: %s\n%s\nFor the whole trace: WALRUST_SIM_SEED=%[1]d go test ./test/sim -run 'TestSimulation$' -v",
			s.seed, s.failure, strings.Join(trace[max(len(trace)-traceLines, 0):], "\n"))
	}
	took := time.Since(began)
	t.Logf("%d seeds in %s: %.0f seeds a second", count, took.Round(time.Millisecond), float64(count)/took.Seconds())
	for _, what := range slices.Sorted(maps.Keys(s.seen)) {
		t.Logf("%8d %s", s.seen[what], what)
	}
	return s
}

// mustReach lists what the seeds have to get to, besides every fault, for their
// passing to mean anything.
var mustReach = []string{
	"request refused", "request dropped", "request slow", "request slow reply", "request reply lost", "request late",
	"request duplicated", "request sent twice", "request partitioned", "request reply partitioned", "download cut",
	"failed persist", "spool lost", "goroutine paused", "retention", "stray batch", "two gates open",
	"claim: no lease", "claim: expired", "claim: released", "claim: restart", "claim: handover", "claim: forced",
	"claim: redeploy", "solo lease stopped",
	"compactor: snapshot", "compactor: range", "compactor: pruning",
	"replacement adopted", "replacement dropped", "rolled back",
	"takeover", "yield", "adopt", "reposition", "rebase", "overwrite", "rescue", "outcome unknown", "role solo", "role follower",
}

func TestSimulation(t *testing.T) {
	if os.Getenv("WALRUST_SIM_SEED") != "" {
		seed := setting(t, "WALRUST_SIM_SEED", 0)
		w := runSeed(seed, true)
		t.Logf("\n%s", strings.Join(w.trace, "\n"))
		if w.failure != nil {
			t.Fatalf("seed %d: %s", seed, w.failure)
		}
		return
	}
	mustPass(t, 1, 2000).requireReached(t, mustReach, slices.Concat(gracefulFaults, harshFaults, splitBrainFaults))
}

func TestSimulationOfThePeerLink(t *testing.T) {
	mustPass(t, linkSeeds, 2000).requireReached(t, []string{
		"2 nodes", "3 nodes", "5 nodes", "acknowledged by members", "members changed", "link message lost", "link message late",
		"record applied", "record recognized", "stream refused", "tail recovered", "follower rewound", "too few members",
		"lost members given up", "claim: gone",
	}, linkFaultKinds)
}

func (s sweepResult) requireReached(t *testing.T, wanted []string, faults []fault) {
	t.Helper()
	for _, f := range faults {
		wanted = append(slices.Clip(wanted), f.name)
	}
	for _, what := range wanted {
		if s.seen[what] == 0 && os.Getenv("WALRUST_SIM_SEEDS") == "" {
			t.Errorf("no seed reached %q", what)
		}
	}
}

func TestSoakSimulation(t *testing.T) {
	if os.Getenv("WALRUST_SOAK") != "1" {
		t.Skip("set WALRUST_SOAK=1")
	}
	mustPass(t, 1, 1_000_000)
	mustPass(t, linkSeeds, 200_000)
}

func TestSeedDecidesTheRun(t *testing.T) {
	var previous []string
	for i := range uint64(30) {
		seed := i + i%2*linkSeeds
		first, second, untraced := runSeed(seed, true), runSeed(seed, true), runSeed(seed, false)
		if !slices.Equal(first.trace, second.trace) {
			t.Errorf("seed %d gave two traces", seed)
		}
		if untraced.planned != first.planned || untraced.now != first.now {
			t.Errorf("tracing changed the run of seed %d", seed)
		}
		if slices.Equal(first.trace, previous) {
			t.Errorf("seed %d gave the trace of the seed before", seed)
		}
		previous = first.trace
	}
}
