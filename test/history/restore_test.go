package history

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestRestoreToRecordedPointsBeforeAndAfterCompaction(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.FakeS3)
	s.writeUpTo(35)
	requireReached := func(reached map[int]int) {
		t.Helper()
		for asked, row := range reached {
			s.requireRestore(row, s.atTXID(asked)...)
			s.requireRestore(row, s.atTime(asked)...)
		}
	}
	requireReached(map[int]int{0: 0, 7: 7, 35: 35})
	s.requireRestore(6, "--txid", strconv.FormatUint(s.shipped[7].txid-1, 10))
	s.requireNoRestore(s.Operator, []string{"--timestamp", "10 minutes ago"}, "does not go back that far", "TXID 1048576")

	s.compact()
	requireReached(map[int]int{7: 7, 31: 31})
	s.compact(coarsen...)
	requireReached(map[int]int{7: 0, 16: 16, 31: 16, 33: 33})

	s.compact(expire...)
	s.writeUpTo(37)
	requireReached(map[int]int{35: 35, 36: 36})
	for _, flags := range [][]string{s.atTXID(34), s.atTime(34)} {
		s.requireNoRestore(s.Operator, flags, "does not go back that far", fmt.Sprint("TXID ", s.shipped[35].txid))
	}
}

// The command counts an age from an instant that the test can only bracket.
func TestRestoreByAge(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory)
	s.writeUpTo(2)
	time.Sleep(time.Second) // widens the target; no check depends on it
	s.writeUpTo(4)
	began := time.Now()
	age := began.Sub(s.shipped[2].time).Truncate(time.Millisecond)
	result := s.tryRestore(s.Operator, "--timestamp", fmt.Sprintf("%.3f seconds ago", age.Seconds()))
	latest := time.Now().Add(-age)

	r := report[restored](t, result)
	row := slices.IndexFunc(s.shipped, func(m shippedCommit) bool { return m.txid == r.TXID })
	if row < 2 || r.Timestamp.After(latest) {
		t.Fatalf("reached row %d as of %s, want at least row 2 and at most %s", row, r.Timestamp, latest)
	}
	s.requireRow(result, row)
}

func TestDryRunNamesWhatARestoreReads(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.FakeS3)
	s.writeUpTo(20)
	s.compact()
	node := s.Node("restorer")
	dry := report[restored](t, s.tryRestore(node, append(s.atTXID(18), "--dry-run")...))
	require.Equal(t, "the TXID", dry.TXID, s.shipped[18].txid)
	if _, err := os.Stat(dry.Path); !os.IsNotExist(err) {
		t.Fatalf("a dry run wrote its file: %v", err)
	}
	want := []string{batchKey(0), key(ranges, 1, 16), batchKey(17), batchKey(18)}
	require.Equal(t, "objects in the plan", len(dry.Plan), len(want))

	node.Proxy.ResetCounts()
	s.requireRow(s.tryRestore(node, s.atTXID(18)...), 18)
	require.Equal(t, "objects read", node.Proxy.Count("GET", ".ltx"), len(want))
	for i, key := range want {
		require.Equal(t, "the plan", dry.Plan[i].Key, key)
		require.Equal(t, "reads of "+key, node.Proxy.Count("GET", key), 1)
	}
}

func TestSlowRestorePlansAgainWhenRetentionOvertakesIt(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		past    bool
		prune   []string
		reached int // or 0, for none
	}{
		"newest":            {false, expire, 21},
		"past, now merged":  {true, coarsen, 16},
		"past, now expired": {true, expire, 0},
	} {
		inParallel(t, name, func(t *testing.T) {
			s := newScenario(t, harness.FakeS3)
			s.writeUpTo(20)
			var flags []string
			if c.past {
				s.writeUpTo(32)
				flags = s.atTXID(19)
			}
			node := s.Node("restorer")
			held := node.Proxy.Add(s3test.Match{Method: "GET", Key: batchKey(18)}, s3test.Hold())
			var result harness.Result
			var restoring sync.WaitGroup
			defer restoring.Wait()
			defer held.Remove()
			restoring.Go(func() { result = s.tryRestore(node, flags...) })
			require.Eventually(t, "the restore is under way", func() bool { return held.Hits() > 0 })
			s.writeUpTo(s.rows() + 1)
			s.compact(c.prune...)
			held.Remove()
			restoring.Wait()
			if c.reached == 0 {
				require.Failure(t, result, "does not go back that far", "nothing written")
			} else {
				s.requireRow(result, c.reached)
			}
		})
	}
}

func TestRollingALiveClusterBack(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.FakeS3)
	s.writeUpTo(5)
	follower := s.follower("follower")
	shell := s.leader.Node.StartShell()
	operator := shell.Open(db)
	s.leader.Exec("DROP TABLE t; CREATE TABLE mistake AS SELECT randomblob(100000) AS x")
	mistake := s.leader.Sync()
	follower.WaitFor("SELECT count(*) FROM mistake", "1")
	lease := s.Bucket.Lease()

	_, err := shell.TryInput(fmt.Sprintf(".restore '%s'", s.Restore(db, s.atTime(3)...)))
	require.OK(t, err)
	operator.Sync()
	for _, conn := range []*harness.Conn{s.leader, follower} {
		conn.WaitFor(countRows, "3")
		conn.RequireCode("SELECT * FROM mistake", harness.GenericError)
	}
	s.leader.Exec("INSERT INTO t VALUES(1)")
	s.RequireIdentical(s.leader, follower)
	follower.Require(countRows, "4")
	require.Equal(t, "the lease", s.Bucket.Lease(), lease)
	require.Equal(t, "rescued files", len(follower.Status().Rescued)+len(s.leader.Status().Rescued), 0)

	undone := s.Restore(db, "--txid", strconv.FormatUint(mistake, 10))
	require.Equal(t, "the state that was rolled back", s.Operator.PlainSQL(undone, "SELECT count(*) FROM mistake"), "1")
}
