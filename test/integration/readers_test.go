package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

func TestFollowerLagAtDefaultSettings(t *testing.T) {
	const limit = 2500 * time.Millisecond
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)
	leader := cluster.Node("a").StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	leader.Sync()
	follower := cluster.Node("b").StartHost().Open("app.db")

	// Commits are spread over several seconds, so that they meet the leader's
	// shipping and the follower's polling in every phase.
	const commits = 60
	pace := time.NewTicker(50 * time.Millisecond)
	defer pace.Stop()
	var committed []time.Time
	var worst time.Duration
	for seen := 0; seen < commits && worst <= limit; <-pace.C {
		if len(committed) < commits {
			leader.Exec("INSERT INTO t VALUES(1)")
			committed = append(committed, time.Now())
		}
		asked := time.Now()
		seen = int(follower.Int("SELECT count(*) FROM t"))
		if seen < len(committed) {
			worst = max(worst, asked.Sub(committed[seen]))
		}
	}
	t.Logf("the follower was up to %v behind", worst)
	if worst > limit {
		t.Errorf("that is more than %v", limit)
	}
}

func TestReaderNeitherBlocksApplyNorSeesIt(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		cluster := harness.NewCluster(t, harness.FakeS3)
		leader := startOther(cluster.Node("a")).Open("app.db")
		leader.Exec("CREATE TABLE t(version, padding); INSERT INTO t SELECT 0, randomblob(3000) FROM " + series(400))
		leader.Sync()
		app := start(cluster.Node("b"))
		fresh := app.Open("app.db")

		// One reader starts on the bare database file and the others part way up the
		// WAL. None has the table in its cache, so each must find its own pages.
		const versions = "SELECT version, count(*) FROM t GROUP BY version"
		var readers []*harness.Conn
		for version := range 3 {
			reader := app.Open("app.db")
			reader.Exec("BEGIN; SELECT count(*) FROM sqlite_schema")
			readers = append(readers, reader)
			leader.Exec(fmt.Sprintf("UPDATE t SET version = %d", version+1))
			fresh.WaitFor(versions, fmt.Sprintf("%d|400", version+1))
		}
		leader.Exec("DROP TABLE t; CREATE TABLE successor(x); VACUUM")
		fresh.WaitTXID(leader.Sync())
		fresh.Query("PRAGMA wal_checkpoint(PASSIVE)")

		for version, reader := range readers {
			reader.Require(versions, fmt.Sprintf("%d|400", version))
			reader.Require("PRAGMA integrity_check", "ok")
			reader.Exec("COMMIT")
			reader.Require("SELECT name FROM sqlite_schema", "successor")
		}
		requireReplicated(t, cluster, leader, fresh)
	})
}

func TestFollowerReadersDuringDDLAndVacuum(t *testing.T) {
	t.Parallel()
	const rounds = 5
	cluster := harness.NewCluster(t, harness.FakeS3)
	leader := cluster.Node("a").StartShell().Open("app.db")
	accounts := newLedger(t, leader)
	leader.Sync()

	host, shell := cluster.Node("b").StartHost(), cluster.Node("c").StartShell()
	followers := []*harness.Conn{host.Open("app.db"), shell.Open("app.db")}
	var idle []*harness.Conn
	for range 100 {
		conn := host.Open("app.db")
		conn.Require(ledgerSum, ledgerBalanced)
		idle = append(idle, conn)
	}

	workers := newWorkerGroup(t)
	for _, mmap := range []string{"PRAGMA mmap_size = 0", "PRAGMA mmap_size = 100000000"} {
		inHost, inShell := host.Open("app.db"), shell.Open("app.db")
		inHost.Exec(mmap)
		inShell.Exec(mmap)
		prepared := inHost.Prepare(auditQuery)
		workers.repeat(auditor(inHost, func() (harness.Rows, error) { return prepared.TryQuery() }))
		workers.repeat(audit(inShell))
	}

	for round := range rounds {
		for _, change := range []string{
			"CREATE TABLE filler AS SELECT randomblob(3000) FROM " + series(400),
			"CREATE INDEX by_balance ON accounts(balance)",
			// This moves the table's root page and its columns under the prepared statements.
			fmt.Sprintf(`BEGIN;
				CREATE TABLE rebuilt(id INTEGER PRIMARY KEY, %s, round%d);
				INSERT INTO rebuilt(id, balance, padding) SELECT id, balance, padding FROM accounts;
				DROP TABLE accounts; ALTER TABLE rebuilt RENAME TO accounts;
				COMMIT`, []string{"padding, balance", "balance, padding"}[round%2], round),
			"DROP TABLE filler; VACUUM",
		} {
			leader.Exec(change)
			for range 5 {
				if err := accounts.transfer(leader); err != nil {
					t.Fatal(err)
				}
			}
			// Apply has to keep up while the readers run without a pause.
			txid := leader.Sync()
			for _, follower := range followers {
				follower.WaitTXID(txid)
				follower.Query("PRAGMA wal_checkpoint(PASSIVE)")
			}
		}
	}
	workers.stop()

	requireReplicated(t, cluster, leader, followers...)
	accounts.requireComplete(idle...)
	for _, conn := range idle {
		conn.Require(fmt.Sprintf("SELECT count(round%d) FROM accounts", rounds-1), "0")
	}
}
