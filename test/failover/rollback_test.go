package failover

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

type rollbackReport struct {
	To, From struct{ TXID uint64 }
	Changed  bool
	Leader   string
	Undo     string
}

func rollBack(t *testing.T, c *harness.Cluster, txid uint64) (report rollbackReport) {
	t.Helper()
	output := c.Operator.RunOK(harness.Command(t), "rollback", "--json", "--force", "--txid", fmt.Sprint(txid), c.URL(db))
	require.OK(t, json.Unmarshal([]byte(output), &report))
	return report
}

func TestRollbackTakesALiveClusterBackAndCanBeUndone(t *testing.T) {
	t.Parallel()
	c := newCluster(t, neverShips)
	leader := start(addNode(c, "a"))
	initTable(t, leader.Conn)
	good := leader.Sync()
	other := leader.host.Open("other.db")
	other.Exec(createTable + "; " + insert("other"))
	follower := addNode(c, "b").StartShell().Open(db)
	leader.Exec("ALTER TABLE t RENAME TO moved; CREATE TABLE t(pad, id); INSERT INTO t VALUES(randomblob(50000), 'bad')")
	c.RequireIdentical(leader.Conn, follower)
	follower.Require(listRows, "bad")
	cookie := leader.Int("PRAGMA schema_version")
	leader.Exec("INSERT INTO t VALUES(0, 'unshipped')")

	report := rollBack(t, c, good)
	require.Equal(t, "the point reached", report.To.TXID, good)
	require.Equal(t, "the leader", report.Leader, "a")
	leader.WaitFor(listRows, "first")
	require.Equal(t, "whether the schema cookie has risen", leader.Int("PRAGMA schema_version") > cookie, true)
	write(t, leader.Conn, insert("afterwards"))
	write(t, other, insert("afterwards"))
	other.Require(listRows, "other afterwards")
	c.RequireIdentical(leader.Conn, follower)
	follower.Require(listRows, "first afterwards")
	requireNothingRescued(t, leader.Conn, follower)

	snapshot := fmt.Sprintf("%s/0001/%016x-%016x.ltx", db, 1, report.From.TXID)
	require.Equal(t, "snapshots of the state before", len(c.Bucket.Keys(snapshot)), 1)
	undo := strings.Fields(report.Undo)
	require.Equal(t, "the program that undoes it", undo[0], "walrust")
	require.Mentions(t, c.Operator.RunOK(harness.Command(t), undo[1:]...), "rolled back to TXID "+fmt.Sprint(report.From.TXID), "to undo it")
	follower.WaitFor(listRows, "bad unshipped")
	c.RequireIdentical(leader.Conn, follower)
	c.Operator.RunOK(harness.Command(t), "verify", c.URL(db))
}

func TestRollbackWithoutForceOrWithBadInputChangesNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	leader := addNode(c, "a").StartShell().Open(db)
	initTable(t, leader)
	good := fmt.Sprint(leader.Sync())
	leader.Exec(insert("bad"))
	leader.Process.Quit()
	before := c.Bucket.Contents("")

	require.Mentions(t, c.Operator.RunOK(harness.Command(t), "rollback", "--txid", good, c.URL(db)), "would roll back to TXID "+good, "--force")
	for flags, want := range map[string]string{
		"":                                      "give one of",
		"--txid 1048576 --timestamp 2020-01-01": "give one of",
		"--txid 0":                              "begin at 1",
		"--txid 5":                              "does not go back that far",
		"--txid 999999999999":                   "the log ends at",
		"--timestamp 2020-01-01":                "does not go back that far",
		"--timestamp soon":                      "--timestamp",
	} {
		require.Failure(t, c.Operator.Walrust(append([]string{"rollback", "--force", c.URL(db)}, strings.Fields(flags)...)...), want)
	}
	require.Equal(t, "whether the bucket is unchanged", maps.Equal(before, c.Bucket.Contents("")), true)

	batches := len(c.Bucket.Batches(db))
	later := time.Now().Add(time.Hour).Format(time.RFC3339)
	require.Mentions(t, c.Operator.RunOK(harness.Command(t), "rollback", "--force", "--timestamp", later, c.URL(db)), "nothing was changed")
	require.Equal(t, "batches", len(c.Bucket.Batches(db)), batches)
}

func TestRollbackNeedsNoRunningNode(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"stopped", "killed", "answer-lost"} {
		t.Run(end, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, neverShips)
			leader := addNode(c, "a", shortLease).StartShell().Open(db)
			initTable(t, leader)
			good := leader.Sync()
			write(t, leader, insert("bad"))
			leader.Sync()
			if end == "killed" {
				write(t, leader, insert("unshipped"))
				leader.Process.Kill()
			} else {
				leader.Process.Quit()
			}
			if end == "answer-lost" {
				c.Operator.Proxy.Add(batchPuts, s3test.DropReply())
			}
			batches := len(c.Bucket.Batches(db))

			require.Equal(t, "whether the log has changed", rollBack(t, c, good).Changed, true)
			require.Equal(t, "batches", len(c.Bucket.Batches(db)), batches+1)
			leader = leader.Node.StartShell().Open(db)
			write(t, leader, insert("afterwards"))
			leader.Require(listRows, "first afterwards")
			if end == "killed" {
				requireRescued(t, leader, listRows, "first bad unshipped")
			}
		})
	}
}

func TestRollbackWaitsForAnIdleSoloLeaderToAnswer(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	leader := addNode(c, "a", "role=solo").StartShell().Open(db)
	initTable(t, leader)
	good := fmt.Sprint(leader.Sync())
	leader.Exec(insert("bad"))
	leader.Sync()
	leader.Process.Pause()
	result := c.Operator.Walrust("rollback", "--force", "--wait", "300ms", "--txid", good, c.URL(db))
	require.Failure(t, result, "nothing was changed", "solo leader a", "PRAGMA walrust_sync")
	require.Equal(t, "whether the request is withdrawn", strings.Contains(string(c.Bucket.Get("leader.json")), "rollback"), false)
	leader.Process.Resume()

	command := c.Operator.StartWalrust("rollback", "--force", "--txid", good, c.URL(db))
	require.Eventually(t, "the request", func() bool { return strings.Contains(string(c.Bucket.Get("leader.json")), "rollback") })
	if err := leader.TryExec(insert("wakes")); !harness.HasCode(err, harness.ReadOnly) { // it may have seen the request already
		require.OK(t, err)
	}
	require.Equal(t, "the exit", command.Wait(), harness.Exit{})
	leader.WaitFor(listRows, "first")
	write(t, leader, insert("afterwards"))
	c.RequireIdentical(leader)
	requireNothingRescued(t, leader)
}

func TestRollbackLeavesAStoppedSoloNodeItsLease(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	leader := addNode(c, "a", "role=solo").StartShell().Open(db)
	initTable(t, leader)
	good := leader.Sync()
	leader.Exec(insert("bad"))
	leader.Process.Quit()

	rollBack(t, c, good)
	other := addNode(c, "b").StartShell().Open(db)
	other.Require(listRows, "first")
	other.RequireCode(insert("refused"), harness.ReadOnly)
	leader = leader.Node.StartShell().Open(db)
	leader.Exec(insert("afterwards"))
	c.RequireIdentical(leader, other)
	other.Require(listRows, "first afterwards")
}
