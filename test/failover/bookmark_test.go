package failover

import (
	"strconv"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// bookmark returns the statement that waits for what conn shows now.
func bookmark(conn *harness.Conn) string {
	return "PRAGMA walrust_wait='" + conn.Text("PRAGMA walrust_bookmark") + "'"
}

func TestBookmarkGivesReadYourWritesOnAnyNode(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "poll_interval=1h")
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	b, third := start(addNode(c, "b")), addNode(c, "c").StartShell().Open(db)
	for i := range 5 {
		a.Exec(insert(strconv.Itoa(i)))
		wait := bookmark(a.Conn)
		a.Exec(wait)
		b.Exec(wait)
		b.Require(countRows, strconv.Itoa(i+2))
		third.Exec(bookmark(b.Conn))
		third.Require(countRows, strconv.Itoa(i+2))
	}
}

func TestBookmarkWaitThatRunsOutIsBusy(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	held := p.a.Node.Proxy.Add(batchPuts, s3test.Hold())
	p.a.Exec(insert("slow"))
	wait := bookmark(p.a.Conn)
	shortTimeout := p.b.connect("commit_timeout=200ms")
	shortTimeout.RequireCode(wait, harness.Busy)
	shortTimeout.Require(listRows, "first")
	held.Remove()
	p.b.Exec(wait)
	shortTimeout.Exec(wait)
	shortTimeout.Require(listRows, "first slow")
}

func TestBookmarkOfALostCommitSaysSo(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease, neverShips)
	write(t, p.a.Conn, insert("shipped"))
	survivor := bookmark(p.a.Conn)
	p.a.Sync()
	p.diverge(t, insert("lost"))
	lost := bookmark(p.a.Conn)
	check := func(conn *harness.Conn) {
		t.Helper()
		err := conn.TryExec(lost)
		requireCode(t, err, codeAbort)
		require.Mentions(t, err.Error(), "lost in a failover")
		conn.Exec(survivor)
	}
	check(p.b.Conn)

	// The new history now passes the lost commit's TXID.
	for _, id := range []string{"x", "y", "z"} {
		p.b.Exec(insert(id))
		p.b.Sync()
	}
	p.a.Node.Proxy.Heal()
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
	check(p.b.Conn)
	check(p.a.Conn)
	p.a.Exec("PRAGMA walrust_promote")
	check(p.a.Conn)
}

func TestSyncReportsOnceThatItsConnectionsCommitWasLost(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease, neverShips)
	survivor, loser := p.a.connect(), p.a.connect()
	write(t, survivor, insert("shipped"))
	p.a.Sync()
	write(t, loser, insert("lost"))
	p.diverge(t, insert("lost too"))
	p.b.Exec(insert("successor"))
	p.a.Node.Proxy.Heal()
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)

	err := loser.TryExec("PRAGMA walrust_sync")
	requireCode(t, err, codeAbort)
	require.Mentions(t, err.Error(), "lost in a failover")
	loser.Sync()
	survivor.Sync()
	loser.Require(listRows, "first shipped successor")
}

func TestBookmarkSurvivesARestartThatShipsItsCommit(t *testing.T) {
	t.Parallel()
	p := newPair(t, neverShips)
	p.a.Exec(insert("one") + "; " + insert("two"))
	wait := bookmark(p.a.Conn)
	waiting := inBackground(p.b.Conn, wait)
	p.a.Process.Kill()
	a := start(p.a.Node)
	require.OK(t, <-waiting)
	p.b.Require(listRows, "first one two")
	a.Exec(insert("three"))
	a.Sync()
	a.Exec(wait)
}

func TestWaitRefusesWhatIsNotItsBookmark(t *testing.T) {
	t.Parallel()
	a := start(addNode(newCluster(t), "a"))
	initTable(t, a.Conn)
	other := a.host.Open("other.db")
	initTable(t, other)
	for statement, message := range map[string]string{
		"PRAGMA walrust_wait":           "not a bookmark",
		"PRAGMA walrust_wait='1048576'": "not a bookmark",
		bookmark(other):                 "another database",
	} {
		err := a.TryExec(statement)
		requireCode(t, err, harness.GenericError)
		require.Mentions(t, err.Error(), message)
	}
}
