package run

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestSIGTERMMovesTheCommandWithItsLastCommit(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, flushOnly)
	a, b, c := newMachine(t, cluster, "a"), newMachine(t, cluster, "b"), newMachine(t, cluster, "c")
	adminA, adminB := harness.ReserveAddress(t), harness.ReserveAddress(t)
	leader := a.lead("--admin", adminA)
	a.insert("one")
	successor, standby := b.standBy("--admin", adminB), c.standBy()
	awaitProbe(t, adminA, "/readyz?role=leader", "200 OK")
	awaitProbe(t, adminB, "/readyz", "200 OK")
	awaitProbe(t, adminB, "/readyz?role=leader", "503 Service Unavailable")

	successor.Signal(syscall.SIGHUP) // a reload that is sent to every node
	requireExit(t, standby.Terminate(), 0)
	b.requireStarts(0)
	c.requireStarts(0)

	requireExit(t, leader.Terminate(), 0)
	b.awaitStarts(1)
	require.Equal(t, "the successor's rows", b.rows(), "one bye")
	awaitProbe(t, adminB, "/readyz?role=leader", "200 OK")
}

func TestPromotionWaitsForTheCommandsLastCommit(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, flushOnly, "renew_interval=100ms")
	a, b := newMachine(t, cluster, "a"), newMachine(t, cluster, "b")
	a.lead()
	a.insert("one")
	second := b.standBy()

	release := a.linger()
	promotion := cluster.Operator.StartWalrust("promote", "--node", "b", cluster.Replica)
	a.awaitFile("stopping")
	b.awaitRows("one") // the drain has shipped all that it knows of
	renewals := a.Proxy.Count(http.MethodPut, "leader.json")
	require.Eventually(t, "the lease to be renewed or released", func() bool {
		return a.Proxy.Count(http.MethodPut, "leader.json") > renewals+1 || len(b.pids("starts")) > 0
	})
	b.requireStarts(0)
	release()
	requireExit(t, promotion.Wait(), 0)
	b.awaitStarts(1)
	require.Equal(t, "the successor's rows", b.rows(), "one bye")

	requireExit(t, second.Terminate(), 0)
	a.awaitStarts(2)
	require.Equal(t, "the rows after the way back", a.rows(), "one bye bye")
}

func TestPromotionKillsACommandThatWouldOutstayTheDrain(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "renew_interval=100ms")
	a, b := newMachine(t, cluster, "a"), newMachine(t, cluster, "b")
	a.linger()
	first := a.lead("--stop-timeout=1h")
	b.standBy()
	promotion := cluster.Operator.StartWalrust("promote", "--node", "b", cluster.Replica)
	a.awaitFile("stopping")
	a.insert("one")
	requireExit(t, promotion.Wait(), 0)
	b.awaitStarts(1)
	require.Equal(t, "the successor's rows", b.rows(), "one")
	require.Mentions(t, first.Stderr(), "did not stop in time")
}

func TestANodeThatCannotTakeOverEveryFileGivesWay(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	a, b := newMachine(t, cluster, "a"), newMachine(t, cluster, "b")
	a.Proxy.Add(s3test.Match{Method: http.MethodPut, Key: "other.db/"}, s3test.Refuse())
	a.supervise(application, "other.db")
	require.Eventually(t, "a to take over the first file", func() bool { return len(cluster.Bucket.Keys(db+"/")) > 0 })
	b.standBy("other.db")
	b.awaitStarts(1)
	a.requireStarts(0)
}

func TestEveryFileIsLockedWhileTheLeaseIsInDoubt(t *testing.T) {
	t.Parallel()
	a := alone(t, harness.QuickFailover)
	process := a.lead("other.db")
	a.PlainSQL("other.db", createTable)
	outage := a.Proxy.Partition()
	a.awaitLocked(db, true)
	a.awaitLocked("other.db", true)
	process.WaitStderr("the command's writes wait")
	require.Equal(t, "the rows, which can be read meanwhile", a.rows(), "")

	outage.Remove()
	a.awaitLocked(db, false)
	a.awaitLocked("other.db", false)
	a.requireStarts(1)
	require.Equal(t, "that the command runs on", alive(a.awaitStarts(1)), true)
}

func TestALostLeaseStopsTheCommandBeforeTheFileFollows(t *testing.T) {
	t.Parallel()
	for name, unshipped := range map[string]bool{"by a batch": false, "by a rescue": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3)
			a, b := newMachine(t, cluster, "a", harness.QuickFailover), newMachine(t, cluster, "b")
			a.expectLockout()
			admin := harness.ReserveAddress(t)
			a.lead("--admin", admin)
			a.insert("one")
			successor := b.standBy()
			b.awaitRows("one")
			own, release := "one", a.linger()
			if unshipped {
				a.Proxy.Add(s3test.Match{Method: http.MethodPut, Key: ".ltx"}, s3test.Refuse())
				a.insert("unshipped")
				own = "one unshipped"
			}
			a.Proxy.Partition()
			b.awaitStarts(1)
			b.insert("two")
			a.Proxy.Heal()

			a.awaitFile("stopping")
			awaitProbe(t, admin, "/status", "does not follow the log until the command")
			require.Equal(t, "the rows under the stopping command", a.rows(), own)
			require.Equal(t, "that the stopping command is locked out", a.locked(db), true)
			release()
			a.awaitRows("one two")
			if unshipped {
				require.Equal(t, "the rescued rows", a.rescuedRows(), own)
			}

			requireExit(t, successor.Terminate(), 0)
			a.awaitStarts(2)
			require.Equal(t, "the rows on leading again", a.rows(), "one two bye")
		})
	}
}

func TestAFrozenWalrustStillLocksTheCommandOut(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	a, b := newMachine(t, cluster, "a", harness.QuickFailover), newMachine(t, cluster, "b")
	a.expectLockout()
	frozen := a.lead()
	a.insert("one")
	b.standBy()
	b.awaitRows("one")

	frozen.Pause()
	b.awaitStarts(1)
	a.awaitLocked(db, true)
	b.insert("two")
	frozen.Resume()
	a.awaitRows("one two")
	require.Equal(t, "that the old command runs", alive(a.awaitStarts(1)), false)
}

func TestTwoOnOneVolumeRunTheCommandInTurn(t *testing.T) {
	t.Parallel()
	a := alone(t, flushOnly)
	first := a.lead()
	a.insert("one")
	second := a.standBy()
	release := a.linger()
	first.Signal(syscall.SIGTERM)
	a.awaitFile("stopping")
	a.insert("two")
	a.requireStarts(1)
	release()
	requireExit(t, first.Wait(), 0)

	a.awaitStarts(2)
	third := a.standBy()
	a.insert("three")
	second.Kill()
	a.awaitStarts(3)
	require.Equal(t, "that the killed node's command runs", alive(a.awaitStarts(2)), false)
	requireExit(t, third.Terminate(), 0)
	requireLog(t, a.cluster, "one two bye three bye")
	require.Equal(t, "the epoch", a.cluster.Bucket.Lease().Epoch, 1)
}

func TestASoloCommandWritesThroughAnOutageUpToTheBound(t *testing.T) {
	t.Parallel()
	a := alone(t, "role=solo", "max_unshipped=64KiB", "lease_ttl=1s&renew_interval=100ms")
	process := a.lead()
	outage := a.Proxy.Partition()
	a.insert("one")
	a.PlainSQL(db, "CREATE TABLE big AS SELECT randomblob(200000)")
	process.WaitStderr("max_unshipped is reached")
	a.awaitLocked(db, true)
	outage.Remove()
	a.awaitLocked(db, false)
	requireExit(t, process.Terminate(), 0)
	requireLog(t, a.cluster, "one bye")
}

func TestTheCommandWaitsForABucketThatIsAwayAtStart(t *testing.T) {
	t.Parallel()
	for name, newDisk := range map[string]bool{"old disk": false, "new disk": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := alone(t)
			requireExit(t, a.lead().Terminate(), 0)
			if newDisk {
				a.LoseDisk()
			}
			starts, outage := len(a.pids("starts")), a.Proxy.Partition()
			a.Proxy.ResetCounts()
			a.supervise(application)
			require.Eventually(t, "more tries than an open makes", func() bool { return a.Proxy.Count(http.MethodGet, "meta.json") > local.OpenTries+1 })
			a.requireStarts(starts)
			outage.Remove()
			a.awaitStarts(starts + 1)
			require.Equal(t, "the rows", a.rows(), "bye")
		})
	}
}

func TestABucketThatDoesNotExistEndsTheWait(t *testing.T) {
	t.Parallel()
	a := alone(t)
	require.Failure(t, a.Walrust("run", "--replica", "s3://no-such-bucket/prefix", db, "--", "sh", "-c", application), "no-such-bucket")
	a.requireStarts(0)
}

func TestCommitsThatWereLostFailTheExit(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	a, b := newMachine(t, cluster, "a", "role=solo", flushOnly), newMachine(t, cluster, "b")
	a.expectLockout()
	process := a.lead()
	a.insert("one")
	b.standBy()
	outage := a.Proxy.Partition()
	cluster.Operator.RunOK(harness.Command(t), "promote", "--force", "--node", "b", cluster.Replica)
	b.awaitStarts(1)
	b.insert("two")
	require.Eventually(t, "the successor to begin the log", func() bool { return len(cluster.Bucket.Batches(db)) > 0 })
	process.Signal(syscall.SIGTERM)
	a.awaitFile("stopping")
	outage.Remove()
	requireExit(t, process.Wait(), 1)
	require.Mentions(t, process.Stderr(), "last commits are not in the bucket")
}

func TestACommandThatLoadsWalrustJoinsTheNode(t *testing.T) {
	t.Parallel()
	a := alone(t, flushOnly)
	a.Env = []string{"WALRUST_REPLICA=" + a.cluster.Replica}
	process := a.run("--", "sqlite3", "-bail", "-cmd", ".load "+harness.Library(t), "-cmd", ".open file:app.db?vfs=walrust", ":memory:",
		createTable+"; INSERT INTO t SELECT 'one'", ".once role", "PRAGMA walrust_role")
	requireExit(t, process.Wait(), 0)
	require.Equal(t, "the command's role", a.words("role")[0], "leader")
	requireLog(t, a.cluster, "one")
	require.Equal(t, "the epoch", a.cluster.Bucket.Lease().Epoch, 1)
}
