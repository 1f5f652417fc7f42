package history

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestCompactBesideAWritingLeader(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Versitygw, "durability=bucket")
	follower, lease := s.follower("follower"), s.Bucket.Lease()
	const rounds, commits = 3, 30
	for round := range rounds {
		written := make(chan error, 1)
		go func() { written <- s.leader.TryExec(strings.Repeat("INSERT INTO t VALUES(randomblob(600));", commits)) }()
		require.Eventually(t, "the leader is writing", func() bool { return s.has(batchKey(round*commits + 2)) })
		if did := s.compact([][]string{expire, coarsen}[round%2]...); did.Snapshots == 0 {
			t.Fatalf("compact did %+v", did)
		}
		require.OK(t, <-written)
		require.Equal(t, "rows in a restore", s.Operator.PlainSQL(s.Restore(db), countRows), strconv.Itoa((round+1)*commits))
		follower.Sync()
	}
	s.RequireIdentical(s.leader, follower)
	s.requireVerified()
	require.Equal(t, "the lease", s.Bucket.Lease(), lease)
	require.Equal(t, "an early batch remains", s.has(batchKey(commits)), false)
}

func TestRetentionKeepsTheNewestBatchAndTheKeyOfEveryFence(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory)
	s.writeUpTo(3)
	s.restart()
	s.writeUpTo(19)
	s.compact(coarsen...)
	s.restart()
	s.writeUpTo(21)
	s.compact(expire...)
	left := s.Bucket.Contents(batches)
	require.Equal(t, "keys of batches", len(left), 4)
	for _, fence := range []int{0, 4, 21} {
		marker, kept := left[batchKey(fence)]
		require.Equal(t, "a marker at "+batchKey(fence), kept && marker == "", true)
	}
	require.Equal(t, "the newest batch is whole", left[batchKey(23)] != "", true)
	require.Equal(t, "a second compaction", s.compact(expire...), compactStats{})
	s.requireRestore(21)
}

func TestCompactKeepsWhatTheLeaderWould(t *testing.T) {
	t.Parallel()
	const record = db + "/retention.json"
	s := newScenario(t, harness.Directory)
	s.writeUpTo(17)
	require.Eventually(t, "the leader has recorded its retention", func() bool { return s.has(record) })
	s.leader.Process.Quit()
	require.Equal(t, "files pruned", s.compact().Pruned, 0)

	s.Bucket.Put(record, []byte("{"))
	require.Failure(t, run(s.Cluster, s.Operator, "compact", "--retention", "1h"), record)
	require.Failure(t, run(s.Cluster, s.Operator, "compact", "--retention", "soon", "--batch-retention", "1h"), `retention="soon"`)
	s.Bucket.Put(record, []byte(`{"format":1,"retention_secs":3600,"batch_retention_secs":0.001}`))
	require.Equal(t, "files pruned", s.compact().Pruned, 16)
}

func TestLeaderSnapshotsAndExpiresByItself(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory, "snapshot_interval=200ms&retention=400ms")
	s.writeUpTo(20)
	s.waitFullyPruned()
	s.RequireIdentical(s.leader, s.follower("newcomer"))
	s.requireVerified()
	require.Equal(t, "the leader's last error", s.leader.Status().LastError, "")
}

// waitFullyPruned waits until only a snapshot, the newest batch and the first marker are left.
func (s *scenario) waitFullyPruned() {
	s.t.Helper()
	head := int(s.leader.Sync()>>20) - 1 // a timed seal inside a commit adds a batch
	want := []string{batchKey(0), batchKey(head), key(snapshots, 0, head)}
	harness.Eventually(s.t, func() error {
		if have := s.Bucket.Keys(db + "/0"); !slices.Equal(have, want) {
			return fmt.Errorf("the log is %q, want %q", have, want)
		}
		return nil
	})
}

func TestDeniedDeletesGiveAWarningAndStopNothingElse(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.FakeS3, eager)
	denied := s.leader.Node.Proxy.Add(s3test.Match{Method: "DELETE"}, s3test.Status(http.StatusForbidden))
	s.restart() // a node must also be able to start
	follower := s.follower("follower")
	s.writeUpTo(17)
	s.leader.WaitStatus("a warning", func(status harness.Status) bool { return strings.Contains(status.LastError, "prune the log") })
	require.Mentions(t, s.leader.Process.Stderr(), "replication goes on", "AccessDenied")

	s.writeUpTo(33)
	require.Eventually(t, "compaction has gone on", func() bool { return s.has(key(ranges, 17, 32)) })
	s.RequireIdentical(s.leader, follower)
	require.Failure(t, run(s.Cluster, s.leader.Node, "compact", coarsen...), "AccessDenied")
	s.requireVerified()

	denied.Remove()
	s.waitPruned(batchKey(17))
	s.leader.WaitStatus("no warning", func(status harness.Status) bool { return status.LastError == "" })
	s.requireRestore(33)
}

func TestUploadOfAKilledCompactionIsAbortedOnceItIsOld(t *testing.T) {
	t.Parallel()
	s := newScenarioOfSize(t, harness.FakeS3, 9<<20)
	s.writeUpTo(1)
	node := s.Node("killed")
	hung := node.Proxy.Add(s3test.Match{Method: "PUT", Key: db, Query: "partNumber"}, s3test.Hang())
	compaction := node.StartWalrust("compact", s.URL(db))
	require.Eventually(t, "the upload has begun", func() bool { return hung.Hits() > 0 })
	compaction.Kill()

	uploads := func() int {
		reply, err := http.Get(s.Operator.Proxy.URL + "/" + s3test.Bucket + "?uploads")
		require.OK(t, err)
		defer reply.Body.Close()
		body, err := io.ReadAll(reply.Body)
		require.OK(t, err)
		return strings.Count(string(body), "<Upload>")
	}
	s.compact()
	require.Equal(t, "uploads that may still be in use", uploads(), 1)
	require.Equal(t, "uploads aborted", s.compact(expire...).Aborted, 1)
	require.Equal(t, "uploads left", uploads(), 0)
	s.requireRestore(1)
}
