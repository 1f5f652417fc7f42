package integration

import (
	"fmt"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// These tests use the shell, because the race detector multiplies a Go host's
// time and memory.

const mebibyte = 1 << 20

// requireModestMemory runs work, and limits how far it raises each process's peak memory.
func requireModestMemory(t *testing.T, work func(), conns ...*harness.Conn) {
	t.Helper()
	const limit = 80 * mebibyte
	var before []int64
	for _, conn := range conns {
		before = append(before, conn.Process.PeakRSSBytes())
	}
	work()
	for i, conn := range conns {
		after := conn.Process.PeakRSSBytes()
		t.Logf("%v: peak memory went from %d MiB to %d MiB", conn, before[i]/mebibyte, after/mebibyte)
		if after-before[i] > limit {
			t.Errorf("%v: peak memory rose by more than %d MiB", conn, limit/mebibyte)
		}
	}
}

// SQLite never uses the page that holds byte 2^30, and LTX leaves it out.
func TestCrossingTheLockPage(t *testing.T) {
	if testing.Short() {
		t.Skip("writes several gigabytes")
	}
	const pageBytes, lockPage = 65536, 1<<30/65536 + 1
	cluster, leader, follower := startPair(t, startShell, startShell,
		fmt.Sprintf("PRAGMA page_size = %d; PRAGMA auto_vacuum = FULL; CREATE TABLE t(id INTEGER PRIMARY KEY, body)", pageBytes))
	leader.Exec("PRAGMA synchronous = OFF")

	requireModestMemory(t, func() {
		leader.Exec(fmt.Sprintf(`BEGIN;
			INSERT INTO t SELECT n, zeroblob(%[1]d) FROM %[2]s;
			INSERT INTO t SELECT 1005 + n, randomblob(%[1]d) FROM %[3]s;
			COMMIT`, mebibyte, series(1005), series(16)))
		follower.WaitTXID(leader.Sync())
	}, leader, follower)
	if pages := leader.Int("PRAGMA page_count"); pages <= lockPage {
		t.Fatalf("%d pages do not pass the lock page", pages)
	}
	requireReplicated(t, cluster, leader, follower)

	// Freeing early pages makes auto_vacuum move the random ones down across the lock page.
	leader.Exec("DELETE FROM t WHERE id <= 12")
	if pages := leader.Int("PRAGMA page_count"); pages >= lockPage {
		t.Fatalf("%d pages still reach the lock page", pages)
	}
	requireReplicated(t, cluster, leader, follower)
}

// Random bytes do not compress, so a whole batch held in memory would show.
func TestMemoryDoesNotFollowTransactionSize(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Versitygw)
	leader := cluster.Node("a").StartShell().Open("app.db")
	leader.Exec("PRAGMA synchronous = OFF; CREATE TABLE t(body)")
	leader.Sync()
	follower := cluster.Node("b").StartShell().Open("app.db")

	requireModestMemory(t, func() {
		leader.Exec(fmt.Sprintf("INSERT INTO t SELECT randomblob(%d) FROM %s", mebibyte, series(160)))
		follower.WaitTXID(leader.Sync())
	}, leader, follower)
	requireReplicated(t, cluster, leader, follower)
}
