package shipper

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// storedMultiple is the bound that docs/history.md states.
const storedMultiple = 5

func TestTrickleForWeeks(t *testing.T) {
	t.Parallel()
	const every, pages = 15 * time.Minute, 1000
	f := newFixture(t, defaults, pages)
	var worst float64
	for step := range int(20 * 24 * time.Hour / every) {
		if f.random.IntN(200) == 0 {
			f.epoch++
			f.restart(defaults)
		}
		f.pass(every)
		f.commit(pages, 1)
		if step%24 != 0 {
			continue
		}
		needed := f.sizes[0]
		for i := len(f.written) - 1; i > 0 && f.now.Sub(f.written[i].Time()) <= defaults.Retention; i-- {
			needed += f.sizes[i]
		}
		worst = max(worst, float64(f.bucket.storedBytes())/float64(needed))
		if start := f.now.Add(-defaults.Retention); step%96 == 0 && start.After(f.written[0].Time()) {
			f.requireNear(start)
		}
	}
	t.Logf("stored at most %.2f times the database and a week's changes", worst)
	if worst > storedMultiple {
		t.Errorf("that is over %d times", storedMultiple)
	}
	if _, err := restore.Plan(t.Context(), f.log, restore.Goal{Time: f.now.Add(-2 * defaults.Retention)}, nil); !errors.Is(err, restore.ErrTooEarly) {
		t.Errorf("history from two windows ago is still there: %v", err)
	}
	f.requireNewestBatchAndFenceKeys()
	f.requireWhole()
}

// requireNear restores to a time, and holds the result to the documented steps.
func (f *fixture) requireNear(goal time.Time) {
	f.Helper()
	got, age := f.restore(restore.Goal{Time: goal}), f.now.Sub(goal)
	step := min(age/12, coarsestStep)
	if age < f.compactor.BatchRetention {
		step = 0
	}
	if got.After(goal) {
		f.Fatalf("a restore to %s reached %s", goal, got.Time())
	}
	if next := int(got.Last) + 1; next < len(f.written) && !f.written[next].After(goal.Add(-step)) {
		f.Fatalf("a restore to %s ago lacks a batch from %s before that", age, goal.Sub(f.written[next].Time()))
	}
}

func (f *fixture) requireNewestBatchAndFenceKeys() {
	f.Helper()
	for i, info := range f.written {
		data, exists := f.bucket.objects[f.log.Key(info.First)]
		switch fence := i == 0 || info.Fence; {
		case i == len(f.written)-1 && len(data) == 0:
			f.Errorf("the newest batch is gone")
		case fence && !exists:
			f.Errorf("the key of fence %d is free", i)
		case !fence && exists && len(data) == 0:
			f.Errorf("batch %d is no fence, and has left a marker", i)
		}
	}
}

func TestBusyLogRestoresFromFewObjects(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaults, 20)
	longest := 0
	for i := range 4500 {
		if f.random.IntN(300) == 0 {
			f.epoch++
		}
		f.pass(2 * time.Second)
		f.commit(10+f.random.Uint32N(3), 1) // it shrinks and grows again inside every range
		if i%250 == 249 {
			chain, err := restore.Plan(t.Context(), f.log, restore.Goal{}, nil)
			f.must(err)
			longest = max(longest, len(chain))
			f.requireWhole()
		}
	}
	t.Logf("the longest chain had %d files", longest)
	if longest > 60 {
		t.Error("that is too many")
	}
	for range 20 {
		f.requireNear(f.now.Add(-time.Duration(f.random.Int64N(int64(f.now.Sub(f.written[0].Time()))))))
	}
	if f.compactor.Stats.Pruned < 2000 {
		t.Errorf("only %d files were pruned", f.compactor.Stats.Pruned)
	}
	f.requireNewestBatchAndFenceKeys()
	f.requireProblems()
}

func (f *fixture) requireProblems(keys ...string) {
	f.Helper()
	audit, err := restore.VerifyLog(f.Context(), f.log, restore.VerifyOptions{})
	f.must(err)
	for _, key := range keys {
		if !strings.Contains(strings.Join(audit.Problems, "\n"), key) {
			f.Errorf("verify does not name %s: %q", key, audit.Problems)
		}
	}
	if len(keys) == 0 && len(audit.Problems) > 0 {
		f.Errorf("verify finds %q", audit.Problems)
	}
}

func (f *fixture) trickle(batches int, every time.Duration) {
	f.Helper()
	for range batches {
		f.commit(f.sums.PageCount(), 1)
		f.pass(every)
	}
}

func TestIdleLogShrinksAndThenCostsNothing(t *testing.T) {
	f := newFixture(t, defaults, 20)
	f.trickle(40, time.Minute)
	for range 24 * 9 {
		f.pass(time.Hour)
	}
	if got := f.compactor.Stats.Snapshots; got != 1 {
		t.Errorf("%d snapshots were written, want 1", got)
	}
	if files := f.compactor.files.all(); len(files) != 2 {
		t.Errorf("want only a snapshot and the newest batch, got %v", files)
	}
	before := f.bucket.requests
	for range 1000 {
		f.pass(time.Hour)
	}
	if f.bucket.requests != before {
		t.Errorf("an idle log cost %d requests", f.bucket.requests-before)
	}
	f.requireNewestBatchAndFenceKeys()
	f.requireWhole()
}

func TestDamagedSnapshotIsReplacedBeforeAnythingExpires(t *testing.T) {
	f := newFixture(t, defaults, 50)
	f.trickle(30, time.Hour)
	damaged := f.newestSnapshot()
	f.damage(damaged.Key)
	f.requireProblems(damaged.Key)
	f.requireWhole()
	f.trickle(30, time.Hour)
	if f.newestSnapshot() == damaged {
		t.Fatal("no later snapshot was written")
	}
	f.requireWhole()
}

func TestNothingExpiresBeforeADamagedBase(t *testing.T) {
	f := newFixture(t, defaults, 50)
	f.trickle(5, time.Hour)
	f.pass(24 * time.Hour)
	f.damage(f.newestSnapshot().Key)
	f.now = f.now.Add(2 * defaults.Retention)
	if err := f.compactor.Pass(t.Context()); !errors.Is(err, batch.ErrDamaged) {
		t.Errorf("got %v, want a report of the damage", err)
	}
	f.requireWhole()
}

func TestDamagedRangeReplacesNothing(t *testing.T) {
	f := newFixture(t, defaults, 50)
	f.trickle(20, 15*time.Second)
	f.damage(f.log.FileOf(ltxlog.FirstRangeLevel, 1, fanOut).Key)
	f.pass(2 * time.Hour)
	f.requireWhole()
}

// The first part of a range may itself stand for a long time.
func TestStepsHoldWhenWritesAreUneven(t *testing.T) {
	f := newFixture(t, defaults, 20)
	f.trickle(fanOut, 7*time.Minute)
	f.trickle(fanOut*fanOut, 25*time.Second)
	for range 60 {
		f.pass(time.Hour)
	}
	f.requireNear(f.written[fanOut*fanOut-1].Time())
}

func TestInterruptedExpiryLeavesNoHole(t *testing.T) {
	for allowed := range 8 {
		f := newFixture(t, defaults, 20)
		f.trickle(5, 10*time.Hour)
		f.now = f.now.Add(2 * defaults.Retention)
		f.bucket.denied, f.bucket.allowed = errors.New("denied"), allowed
		if err := f.compactor.Pass(t.Context()); err != nil && !errors.Is(err, f.bucket.denied) {
			t.Fatal(err)
		}
		f.requireProblems()
	}
}

func TestStrictRestoreSkipsAStrayButNoLoss(t *testing.T) {
	f := newFixture(t, defaults, 20)
	f.trickle(2, time.Second)
	f.epoch++
	f.trickle(18, time.Second)
	fence := f.bucket.objects[f.log.Key(3)]
	f.pass(25 * time.Hour)
	delete(f.bucket.objects, f.log.Key(18))
	_, err := restore.Plan(t.Context(), f.log, restore.Goal{TXID: f.written[19].TXID(), Strict: true}, nil)
	if !errors.Is(err, restore.ErrHole) || !strings.Contains(err.Error(), f.log.Key(18)) {
		t.Errorf("got %v, want the name of the lost batch", err)
	}
	f.bucket.objects[f.log.Key(3)] = fence
	if got := f.restore(restore.Goal{TXID: f.written[5].TXID(), Strict: true}); got.Last != 0 {
		t.Errorf("reached batch %d inside a merged range", got.Last)
	}
}

func TestDamagedBatchIsNeverMerged(t *testing.T) {
	f := newFixture(t, defaults, 50)
	f.trickle(10, time.Minute)
	f.damage(f.log.Key(5))
	var cause error
	errNoFile := errors.New("no local file")
	f.compactor.Repair = func(_ context.Context, damage error) (ltxlog.File, error) {
		cause = damage
		return ltxlog.File{}, errNoFile
	}
	for range 10 {
		f.commit(50, 1)
	}
	f.now = f.now.Add(2 * time.Hour)
	if err := f.compactor.Pass(t.Context()); !errors.Is(err, errNoFile) || !strings.Contains(cause.Error(), f.log.Key(5)) {
		t.Fatalf("got %v, after a repair for %v", err, cause)
	}
	if got := f.restore(restore.Goal{TXID: f.written[4].TXID()}); got.Last != 4 {
		t.Errorf("the points before the damage are gone: reached batch %d", got.Last)
	}
	f.requireProblems(f.log.Key(5))
}

func TestVerifyFindsAHoleBehindASnapshot(t *testing.T) {
	f := newFixture(t, defaults, 50)
	f.trickle(10, 3*time.Hour)
	delete(f.bucket.objects, f.log.Key(3))
	f.requireWhole()
	f.requireProblems(f.log.Key(3))
}

func TestDeniedDeletesStopOnlyPruning(t *testing.T) {
	f := newFixture(t, defaults, 20)
	f.bucket.denied = errors.New("denied")
	var err error
	for range 100 {
		f.commit(20, 1)
		f.now = f.now.Add(time.Minute / 4)
		if f.compactor.Due(batch.Number(len(f.written))) {
			f.now = f.now.Add(time.Hour)
			err = f.compactor.Pass(t.Context())
		}
	}
	if !errors.Is(err, f.bucket.denied) || f.compactor.Stats.Ranges != 6 {
		t.Fatalf("got %v, with %d ranges", err, f.compactor.Stats.Ranges)
	}
	f.bucket.denied = nil
	f.pass(24 * time.Hour)
	if f.compactor.Stats.Pruned == 0 {
		t.Error("pruning did not resume")
	}
	f.requireWhole()
}

func FuzzRecordedPolicy(f *testing.F) {
	f.Add([]byte(`{"format":1,"retention_secs":604800,"batch_retention_secs":3600}`))
	f.Add([]byte(`{"format":1,"retention_secs":-1,"batch_retention_secs":1e300}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		log := ltxlog.New(&memoryStore{objects: map[string][]byte{"db/retention.json": data}}, "db")
		if p, found, _ := RecordedPolicy(t.Context(), log); found && (p.Retention <= 0 || p.BatchRetention <= 0) {
			t.Errorf("%q gives %+v", data, p)
		}
	})
}
