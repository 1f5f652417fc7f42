package failover

import (
	"fmt"
	"os"
	"strconv"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// keepReading requires every read until stop is called to give one of states,
// and never an earlier one than the read before.
func keepReading(t *testing.T, conn *harness.Conn, query string, states ...string) (stop func()) {
	stopped := make(chan struct{})
	var reading sync.WaitGroup
	reading.Go(func() {
		for {
			rows, err := conn.TryQuery(query)
			for len(states) > 0 && states[0] != rows.String() {
				states = states[1:]
			}
			if err != nil || len(states) == 0 {
				t.Errorf("%v read %q with error %v", conn, rows, err)
				return
			}
			select {
			case <-stopped:
				return
			default:
			}
		}
	})
	stop = sync.OnceFunc(func() { close(stopped); reading.Wait() })
	t.Cleanup(stop)
	return stop
}

func TestDeposedLeaderRescuesItsCommitsAndStaysReadable(t *testing.T) {
	t.Parallel()
	// Padding decides whether the return to the log shrinks the file or grows it.
	for name, pad := range map[string]struct{ lost, kept int }{"shrinking": {300_000, 16}, "growing": {16, 300_000}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, shortLease)
			p.diverge(t, insertPadded("lost", pad.lost))
			p.b.Exec(insertPadded("kept", pad.kept))
			p.b.Sync()
			shell := p.a.Node.StartShell().Open(db)
			snapshot := p.a.connect()
			snapshot.Exec("BEGIN; " + countRows)

			stop := keepReading(t, p.a.connect(), listRows, "first lost", "first kept")
			p.a.Node.Proxy.Heal()
			p.a.WaitFor(listRows, "first kept")
			stop()
			shell.Require(listRows, "first kept")
			snapshot.Require(listRows, "first lost")
			snapshot.Require("PRAGMA integrity_check", "ok")
			snapshot.Exec("COMMIT")
			path := requireRescued(t, p.a.Conn, listRows, "first lost")
			p.a.Process.WaitStderr(path)

			p.b.Exec(insert("later"))
			requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
			// docs/guarantees.md gives this query for finding the lost rows.
			lost := p.a.Node.PlainSQL(path, "ATTACH 'file:"+db+"?mode=ro' AS live; SELECT id FROM t EXCEPT SELECT id FROM live.t")
			require.Equal(t, "rows only in the copy", lost, "lost")
			require.Equal(t, "rescued copies", len(p.a.Status().Rescued), 1)
		})
	}
}

func TestLeaderThatDiedWithUnshippedCommitsRescuesThemOnRestart(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease, neverShips)
	write(t, p.a.Conn, insert("lost"))
	p.a.Process.Kill()
	p.failOver()
	p.b.Exec(insert("kept"))
	p.b.Sync()

	shell := p.a.Node.StartShell()
	a := shell.Open(db)
	a.Require(listRows, "first kept")
	path := requireRescued(t, a, listRows, "first lost")
	require.Mentions(t, shell.Stderr(), path)
	require.Mentions(t, shell.Log(), path)
	requireConverged(p.Cluster, p.b.Conn, a)

	shell.Quit()
	_, err := os.Stat(path)
	require.OK(t, err)
	requireRescued(t, start(p.a.Node).Conn, listRows, "first lost")
}

func TestEqualTXIDsWithDifferentContentAreToldApart(t *testing.T) {
	t.Parallel()
	for _, returns := range []string{"running", "after-a-kill", "after-the-winner-stops"} {
		t.Run(returns, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, "role=solo")
			p.a.Node.Proxy.Partition()
			// Two batches, to match the winner's fence and its commit.
			for _, id := range []string{"lost-1", "lost-2"} {
				p.a.Exec(insert(id))
				p.a.WaitStatus("a sealed batch", func(s harness.Status) bool { return s.TXID%batch.Span == 0 })
			}
			p.claimBlock.Remove()
			promote(t, p.Cluster, "b", "--force")
			write(t, p.b.Conn, insert("kept"))
			require.Equal(t, "the winner's TXID", p.b.Sync(), p.a.Status().TXID)

			a := p.a
			switch returns {
			case "after-a-kill":
				a.Process.Kill()
				a.Node.Proxy.Heal()
				a = start(a.Node)
			case "after-the-winner-stops":
				p.b.Process.Quit()
			}
			a.Node.Proxy.Heal()
			a.WaitFor(listRows, "first kept")
			requireRescued(t, a.Conn, listRows, "first lost-1 lost-2")
			if returns == "after-the-winner-stops" {
				write(t, a.Conn, insert("again"))
				requireConverged(p.Cluster, a.Conn, start(p.b.Node).Conn)
				require.Equal(t, "rows in the log", loggedRows(p.Cluster), "first kept again")
			} else {
				requireConverged(p.Cluster, p.b.Conn, a.Conn)
			}
		})
	}
}

func TestOpenConnectionsDropTheSchemaOfALostHistory(t *testing.T) {
	t.Parallel()
	p := newPair(t, shortLease)
	p.diverge(t, "BEGIN; CREATE TABLE gone(x); CREATE TABLE u(x, y); INSERT INTO u VALUES('lost x', 'lost y'); COMMIT")
	p.b.Exec("CREATE TABLE u(y, x); CREATE TABLE fresh(x); INSERT INTO u VALUES('kept y', 'kept x'); INSERT INTO fresh VALUES(1)")
	p.b.Sync()
	require.Equal(t, "the winner's schema cookie", p.b.Int("PRAGMA schema_version"), p.a.Int("PRAGMA schema_version"))

	const query = "SELECT x FROM u"
	conns := map[string]*harness.Conn{"idle": p.a.connect(), "mapped": p.a.connect(), "shell": p.a.Node.StartShell().Open(db)}
	conns["mapped"].Exec("PRAGMA mmap_size=1000000")
	for _, conn := range conns {
		conn.Require(query, "lost x")
	}
	prepared, writer := p.a.connect().Prepare(query), p.a.connect()
	require.Equal(t, "a prepared statement", prepared.Query().String(), "lost x")
	writer.Require(query, "lost x")
	stop := keepReading(t, p.a.connect(), query, "lost x", "kept x")

	p.a.Node.Proxy.Heal()
	requireConverged(p.Cluster, p.b.Conn, p.a.Conn)
	stop()
	// A checkpoint moves the first page to where a mapping reads it directly.
	p.a.Exec("PRAGMA wal_checkpoint(TRUNCATE)")
	require.Equal(t, "a prepared statement", prepared.Query().String(), "kept x")
	for name, conn := range conns {
		rows, err := conn.TryQuery(query)
		if err != nil || rows.String() != "kept x" {
			t.Fatalf("the %s connection read %q with error %v", name, rows, err)
		}
		conn.Require("SELECT x FROM fresh", "1")
		conn.RequireCode("SELECT * FROM gone", harness.GenericError)
	}

	// A write under the wrong schema would corrupt the log itself.
	p.a.Require("PRAGMA walrust_promote", "leader")
	write(t, writer, "INSERT INTO u(x, y) VALUES('new x', 'new y')")
	write(t, writer, "ALTER TABLE u ADD COLUMN z DEFAULT 'z'")
	p.a.Sync()
	p.b.Sync()
	for _, conn := range []*harness.Conn{p.b.Conn, writer, conns["idle"], conns["mapped"], conns["shell"]} {
		conn.Require("SELECT * FROM u", "kept y|kept x|z\nnew y|new x|z")
	}
	p.RequireIdentical(p.a.Conn, p.b.Conn)
}

func TestFollowerTooFarBehindIsRebuilt(t *testing.T) {
	t.Parallel()
	for _, meanwhile := range []string{"cut-off", "stopped", "promoted"} {
		t.Run(meanwhile, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, "durability=bucket")
			b := p.b
			if meanwhile == "stopped" {
				b.Process.Quit()
			}
			outage := b.Node.Proxy.Add(s3test.Match{Key: db + "/"}, s3test.Refuse())
			const missed = 8
			for i := range missed {
				p.a.Exec(insertPadded(strconv.Itoa(i), 5000))
			}
			prune(t, p.Cluster)
			p.a.Exec(insert("after"))

			if meanwhile == "stopped" {
				outage.Remove()
				b = start(b.Node)
			} else {
				b.WaitStatus("lag and its cause", func(s harness.Status) bool { return s.LagMillis > 0 && s.LastError != "" })
			}
			stop := keepReading(t, b.connect(), countRows, "1", fmt.Sprint(missed+2))
			leader, follower := p.a.Conn, b.Conn
			if meanwhile == "promoted" {
				p.a.Exec("PRAGMA walrust_abdicate")
				leader, follower = follower, leader
				p.claimBlock.Remove()
			}
			outage.Remove()
			leader.WaitRole(harness.Leader)
			requireConverged(p.Cluster, leader, follower)
			stop()
			b.Require(countRows, fmt.Sprint(missed+2))
			requireNothingRescued(t, b.Conn)
		})
	}
}
