package failover

import (
	"fmt"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// patient outlasts any test, so a write that waits for nothing fails by the harness's timeout.
const patient = "PRAGMA busy_timeout=600000"

func TestAFirstWriteWaitsOutADeadLeader(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"one statement": insert("next"),
		"immediate":     "BEGIN IMMEDIATE; " + insert("next") + "; COMMIT",
		"after a read":  "BEGIN; SELECT count(*) FROM t; " + insert("next") + "; COMMIT",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			a := start(addNode(c, "a", harness.QuickFailover))
			initTable(t, a.Conn)
			a.Process.Kill()
			b := addNode(c, "b").StartShell().Open(db)
			b.Exec(patient)
			b.Exec(script)
			b.Require(listRows, "first next")
		})
	}
}

func TestAFirstWriteOutlastsABusyTimeoutThatIsJustTooShort(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a", "lease_ttl=12s"))
	initTable(t, a.Conn)
	b := addNode(c, "b").StartShell()
	a.Process.Kill()
	conn := b.Open(db)
	conn.Exec("PRAGMA busy_timeout=11700")
	conn.Exec(insert("next"))
}

func TestALeaseThatRanOutLongAgoIsClaimedBeforeTheOpenReturns(t *testing.T) {
	t.Parallel()
	for _, backend := range []harness.Backend{harness.Versitygw, harness.Directory} {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			c := harness.NewCluster(t, backend)
			a := start(addNode(c, "a", shortLease))
			initTable(t, a.Conn)
			a.Process.Kill()
			killedAt := time.Now()
			harness.Eventually(t, func() error {
				// The TTL, the margin, and a second for the store's rounding.
				if age := time.Since(killedAt); age < 5500*time.Millisecond {
					return fmt.Errorf("the lease is only %s old", age)
				}
				return nil
			})
			b := addNode(c, "b").StartShell().Open(db) // with no busy handler
			b.Exec(insert("next"))
			requireReason(t, c, "b", "expired")
		})
	}
}

func TestTheFirstTransactionOfAnEmptyDatabaseWaitsToo(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	start(addNode(c, "a", harness.QuickFailover)).Process.Kill()
	b := start(addNode(c, "b"))
	b.Exec(patient)
	b.Exec(createTable)
}

func TestAWaitingFirstTransactionLetsItsNodeRestoreTheFile(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	a.WaitRole(harness.Leader)
	a.Node.Proxy.Add(leasePuts, s3test.Refuse()) // so b cannot tell that a is alive
	b := start(addNode(c, "b"))
	reader := start(b.Node)
	b.Exec(patient)
	done := make(chan error, 1)
	go func() { done <- b.TryExec("CREATE TABLE waited(x)") }()
	waitLeaseReads(t, b.Node, 3)

	a.Exec(createTable)
	reader.WaitFor("SELECT count(*) FROM t", "0")
	b.Process.Pause() // so that it sees the release, and no renewal before it
	a.Node.Proxy.Heal()
	a.Process.Quit()
	b.Process.Resume()
	require.OK(t, <-done)
	b.Require("SELECT count(*) FROM sqlite_master WHERE name IN ('t', 'waited')", "2")
}

func TestAWriteDoesNotWaitForANodeThatWillNotLead(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	refused := func(conn instance) {
		conn.Exec(patient)
		conn.RequireCode(insert("refused"), harness.ReadOnly)
	}
	b := start(addNode(c, "b"))
	refused(b) // at the leader's next renewal
	a.Process.Kill()
	refused(b) // it has seen the leader alive
	refused(start(addNode(c, "reader", "role=follower")))

	newcomer := start(addNode(c, "impatient"))
	newcomer.Exec("PRAGMA busy_timeout=50")
	newcomer.RequireCode(insert("refused"), harness.ReadOnly) // the lease has a minute to run
	newcomer.Node.Proxy.Partition()
	refused(newcomer)
}

// slowRenewal lets a waking write reach the gate before the renewal has opened it.
const slowRenewal = 200 * time.Millisecond

func TestAWakingLeaderRenewsBeforeItRefusesAWrite(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shortLease)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	epoch := a.Status().Epoch
	a.Exec(patient)
	// The reader's polls count the time for which the leader is frozen.
	reader := start(addNode(c, "reader", "role=follower"))
	for i, statements := range [][2]string{{"SELECT 1", insert("woken")}, {"BEGIN; " + insert("begun"), "COMMIT"}} {
		a.Exec(statements[0])
		a.Process.Pause()
		waitLeaseReads(t, reader.Node, 13)
		renewal := a.Node.Proxy.Add(leasePuts, s3test.Delay(slowRenewal))
		done := make(chan error)
		go func() { done <- a.TryExec(statements[1]) }()
		a.Process.Resume()
		require.Equal(t, fmt.Sprint("the error of write ", i), <-done, nil)
		renewal.Remove()
	}
	a.Require(listRows, "first woken begun")
	require.Equal(t, "the epoch", a.Status().Epoch, epoch)
}

func TestAWakingLeaderThatWasReplacedRefusesItsOpenTransaction(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease)
	p.a.Exec(patient)
	p.a.Exec("BEGIN; " + insert("stale"))
	p.a.Process.Pause()
	p.failOver()
	write(t, p.b.Conn, insert("successor"))
	p.a.Process.Resume()
	p.a.RequireCode("COMMIT", harness.ReadOnly)
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
	p.a.Require(listRows, "first successor")
}
