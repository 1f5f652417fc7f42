package integration

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

// checkpointer returns a step that attempts a checkpoint. SQLite reports a busy checkpoint in a row, not as an error.
func checkpointer(conn *harness.Conn, mode string) func() error {
	return func() error {
		if _, err := conn.TryQuery("PRAGMA wal_checkpoint(" + mode + ")"); err != nil {
			return fmt.Errorf("%v: %s checkpoint: %w", conn, mode, err)
		}
		return nil
	}
}

func TestCheckpointsRaceWritersAndASlowSnapshot(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"PASSIVE", "FULL", "RESTART", "TRUNCATE"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := cluster.Node("a")
			snapshot := node.Proxy.Add(s3test.Match{Method: "PUT", Key: firstSnapshot}, s3test.Hold())
			node.Proxy.Add(batchPuts, s3test.Delay(100*time.Millisecond))
			host := node.StartHost()
			leader := host.Open("app.db")
			accounts := newLedger(t, leader)
			followerShell := cluster.Node("b").StartShell()

			workers := newWorkerGroup(t)
			for range 3 {
				writer := host.Open("app.db")
				workers.repeat(func() error { return accounts.transfer(writer) })
			}
			// This connection commits between its checkpoints, so it cannot starve the writers.
			checkpointing := host.Open("app.db")
			workers.repeat(func() error {
				if err := accounts.transfer(checkpointing); err != nil {
					return err
				}
				return checkpointer(checkpointing, mode)()
			})
			waitHits(t, snapshot, 1)
			accounts.waitTransfers(50)
			checkpoint(t, leader, mode)
			accounts.waitTransfers(50)
			snapshot.Remove()
			leader.Sync()
			follower := followerShell.Open("app.db")
			for range 2 {
				accounts.waitTransfers(50)
				checkpoint(t, leader, mode)
				follower.Require(ledgerSum, ledgerBalanced)
				leader.Sync()
			}
			workers.stop()

			requireReplicated(t, cluster, leader, follower)
			accounts.requireComplete(leader, follower)
		})
	}
}

// Before 3.51.3, a checkpoint that has read the wal-index header just as
// another connection restarts the WAL marks the new frames as copied, and they
// are lost: https://sqlite.org/wal.html#walresetbug. The shell is that old.
// walrust could be either party: it restarts a follower's WAL, and it may
// checkpoint any node's.
func TestCheckpointWhileTheWALRestarts(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		const rows, commits = 6000, 60
		cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket", "poll_interval=5ms")
		node := cluster.Node("a")
		node.PlainSQL(node.Path("app.db"), `PRAGMA page_size = 1024;
			CREATE TABLE churn(body); INSERT INTO churn VALUES(0);
			CREATE TABLE t(id INTEGER PRIMARY KEY, mark, padding); INSERT INTO t SELECT n, 'old', zeroblob(700) FROM `+series(rows))
		leaderApp := start(node)
		leader := leaderApp.Open("app.db")
		leader.Sync()
		followerApp := startOther(cluster.Node("b"))
		follower := followerApp.Open("app.db")

		workers := newWorkerGroup(t)
		for _, app := range []app{leaderApp, followerApp} {
			workers.repeat(lateCheckpointer(app))
		}
		salts := map[*harness.Conn]map[string]bool{leader: {}, follower: {}}
		for id := 1; id <= commits; id++ {
			// One row fills a page, so that no commit covers up for a lost one. The
			// churn makes the follower's WAL long enough to be worth restarting.
			leader.Exec(fmt.Sprintf(`BEGIN; UPDATE t SET mark = 'new' WHERE id = %d;
				UPDATE churn SET body = printf('%%.*c', 350000, char(%d)); COMMIT`, id, '0'+id))
			leader.Query("PRAGMA wal_checkpoint(PASSIVE)")
			for conn, seen := range salts {
				seen[walSalt(t, conn)] = true
			}
		}
		follower.WaitTXID(leader.Sync())
		workers.stop()

		for conn, seen := range salts {
			t.Logf("%v: the WAL went through %d generations", conn, len(seen))
			if len(seen) < 2 {
				t.Errorf("%v: the WAL never restarted", conn)
			}
			checkpoint(t, conn, "TRUNCATE")
			conn.Require("SELECT count(*) FROM t WHERE mark = 'new'", fmt.Sprint(commits))
		}
		requireReplicated(t, cluster, leader, follower)
	})
}

// lateCheckpointer returns a step in which one connection finishes a checkpoint,
// which lets the next writer restart the WAL, and others then begin theirs. A
// checkpoint unmaps the file between reading a changed header and using it, so
// having touched every mapped page makes that gap wide. On SQLite 3.40.1 alone,
// this loses a few in a hundred of another connection's commits.
func lateCheckpointer(app app) func() error {
	finisher := app.Open("app.db")
	latecomers := []*harness.Conn{app.Open("app.db"), app.Open("app.db"), app.Open("app.db")}
	for _, conn := range latecomers {
		conn.Exec("PRAGMA mmap_size = 100000000")
	}
	return func() error {
		for _, conn := range latecomers {
			if err := conn.TryExec("SELECT count(mark) FROM t"); err != nil {
				return fmt.Errorf("%v: scan: %w", conn, err)
			}
		}
		// The pause lets the header change, and varies the phase against the commits.
		time.Sleep(rand.N(30 * time.Millisecond))
		for _, conn := range append([]*harness.Conn{finisher}, latecomers...) {
			if err := checkpointer(conn, "PASSIVE")(); err != nil {
				return err
			}
		}
		return nil
	}
}
