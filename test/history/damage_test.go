package history

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestRestoreThroughBadDownloads(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.FakeS3)
	s.writeUpTo(18)
	s.compact()
	s.writeUpTo(20)
	snapshot := key(snapshots, 0, 18)
	// The lowest bit of this byte is worth 35 years of the header's time.
	const timeOffset = 34
	for name, c := range map[string]struct {
		key   string
		times int
		fault s3test.Fault
		row   int
	}{
		"cut-again-and-again": {snapshot, 0, s3test.CutBody(9000), 20},
		"stalled":             {snapshot, 1, s3test.StallBody(9000), 20},
		"flipped-once":        {batchKey(19), 1, s3test.FlipBit(500), 20},
		"flipped-always":      {snapshot, 0, s3test.FlipBit(9000), 20},
		"flipped-time":        {batchKey(8), 1, s3test.FlipBit(timeOffset), 7},
	} {
		node := s.Node(name)
		rule := node.Proxy.Add(s3test.Match{Method: "GET", Key: c.key, Times: c.times}, c.fault)
		t.Log(name)
		s.requireRow(s.tryRestore(node, s.atTime(c.row)...), c.row)
		if rule.Hits() == 0 {
			t.Fatal("the fault was never met")
		}
	}

	node := s.Node("no-other-route")
	for _, fault := range []s3test.Fault{s3test.FlipBit(500), s3test.CutBody(0), s3test.Status(404)} {
		rule := node.Proxy.Add(s3test.Match{Method: "GET", Key: batchKey(19)}, fault)
		s.requireNoRestore(node, nil, batchKey(19))
		rule.Remove()
	}
}

func TestRestoreTakesAnOlderSnapshot(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory)
	s.writeUpTo(3)
	s.compact(expire...)
	s.writeUpTo(20)
	s.compact(coarsen...)
	s.writeUpTo(22)
	s.leader.Process.Quit() // or the leader would repair the damage
	newest := key(snapshots, 0, 20)
	for _, corrupt := range []func(string){s.damage, func(key string) { s.Bucket.Put(key, []byte("LTX1")) }, s.Bucket.Delete} {
		corrupt(newest)
		s.requireRestore(22)
		s.requireRestore(20, s.atTime(20)...)
	}
	s.damage(key(snapshots, 0, 3))
	s.requireNoRestore(s.Operator, nil, key(snapshots, 0, 3))
}

// A later snapshot hides the damage from a restore of the newest state.
func TestRestoreNeverReturnsAnEarlierPointBecauseOfDamage(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory)
	s.writeUpTo(8)
	s.compact()
	for _, corrupt := range []func(string){s.damage, s.Bucket.Delete} {
		corrupt(batchKey(3))
		s.requireNoRestore(s.Operator, s.atTime(6), batchKey(3))
		s.requireRestore(2, s.atTXID(2)...)
		s.requireRestore(8)
	}
}

func TestLeaderRepairsTheLogFromItsOwnFile(t *testing.T) {
	t.Parallel()
	requireRepaired := func(s *scenario, broken string) {
		s.t.Helper()
		s.leader.Process.WaitStderr(broken)
		require.Eventually(s.t, "a snapshot is written", func() bool { return s.has(snapshots) })
		s.writeUpTo(s.rows() + 1)
		s.RequireIdentical(s.leader, s.follower("newcomer"))
		// Once the damage has expired, the log is as good as any.
		s.leader.Process.Quit()
		s.compact(expire...)
		s.requireVerified()
	}
	inParallel(t, "when a merge meets the damage", func(t *testing.T) {
		s := newScenario(t, harness.FakeS3, eager)
		s.writeUpTo(5)
		s.damage(batchKey(3))
		s.requireNoRestore(s.Operator, nil, batchKey(3))
		s.writeUpTo(16)
		requireRepaired(s, batchKey(3))
	})
	inParallel(t, "when it starts on a log with a hole", func(t *testing.T) {
		s := newScenario(t, harness.Directory)
		s.writeUpTo(5)
		s.Bucket.Delete(batchKey(3))
		s.requireNoRestore(s.Operator, nil, batchKey(3))
		s.restart()
		requireRepaired(s, batchKey(3))
	})
	inParallel(t, "in the way that compact advises", func(t *testing.T) {
		s := newScenario(t, harness.Directory)
		s.writeUpTo(5)
		s.damage(batchKey(0))
		require.Failure(t, run(s.Cluster, s.Operator, "compact", expire...), batchKey(0), "snapshot_interval=1s")
		require.Equal(t, "batches after a failed compaction", len(s.Bucket.Batches(db)), 6)
		s.restart("snapshot_interval=1s")
		requireRepaired(s, batchKey(0))
	})
}

func TestDamagedRangeDoesNotReplaceItsBatches(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory)
	s.writeUpTo(18)
	s.compact()
	s.damage(key(ranges, 1, 16))
	s.compact(coarsen...)
	s.requireRestore(17, s.atTXID(17)...)
}
