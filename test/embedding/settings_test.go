package embedding

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// startPair returns a leader in Python and a follower in the shell, on a new database.
func startPair(t *testing.T, options ...string) (*harness.Cluster, *pyConn, *harness.Conn) {
	t.Helper()
	cluster := harness.NewCluster(t, harness.FakeS3)
	leader := startPython(t, cluster.Node("a")).open("app.db", options...)
	return cluster, leader, cluster.Node("b").StartShell().Open("app.db")
}

// growAndShrink changes t in several batches, with a restart of the WAL between them.
func growAndShrink(conn sqlConn) {
	for _, script := range []string{
		insertBlobs(100, 3000),
		"DELETE FROM t WHERE rowid % 3 > 0; PRAGMA wal_checkpoint(RESTART); PRAGMA incremental_vacuum",
		insertBlobs(20, 9000) + "; VACUUM; INSERT INTO t VALUES('last')",
	} {
		conn.Exec(script + ";" + flush)
	}
}

func TestPageSizeAndAutoVacuumHoldOnANewFile(t *testing.T) {
	t.Parallel()
	for i := range 8 {
		pageSize, autoVacuum := fmt.Sprint(512<<i), fmt.Sprint(i%3)
		inParallel(t, pageSize+" "+autoVacuum, func(t *testing.T) {
			cluster, leader, follower := startPair(t)
			leader.Exec("PRAGMA page_size=" + pageSize + "; PRAGMA auto_vacuum=" + autoVacuum + ";" + createTable)
			growAndShrink(leader)
			requireReplicated(t, cluster, leader.node, leader, follower)
			for _, conn := range []sqlConn{leader, follower} {
				conn.Require("SELECT count(*) FROM t; PRAGMA page_size; PRAGMA auto_vacuum; PRAGMA journal_mode",
					strings.Join([]string{"54", pageSize, autoVacuum, "wal"}, "\n"))
			}
		})
	}
}

func TestSettingsOfARollbackJournalFileHold(t *testing.T) {
	t.Parallel()
	const settings = "PRAGMA page_size; PRAGMA auto_vacuum; PRAGMA encoding; PRAGMA user_version"
	for mode, pageSize := range map[string]string{"DELETE": "512", "PERSIST": "65536", "TRUNCATE": "8192"} {
		inParallel(t, mode, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := cluster.Node("a")
			node.PlainSQL(node.Path("app.db"), "PRAGMA page_size="+pageSize+"; PRAGMA encoding='UTF-16be'; PRAGMA auto_vacuum=2;"+
				"PRAGMA journal_mode="+mode+"; PRAGMA user_version=9;"+createTable+"; INSERT INTO t VALUES('é')")
			leader := startPython(t, node).open("app.db")
			follower := cluster.Node("b").StartShell().Open("app.db")
			follower.Require(listValues, "é")
			growAndShrink(leader)
			requireReplicated(t, cluster, node, leader, follower)
			follower.Require(settings, pageSize+"\n2\nUTF-16be\n9")
		})
	}
}

func TestTuningChangesNothingThatIsReplicated(t *testing.T) {
	t.Parallel()
	for _, pragma := range []string{"synchronous=0", "synchronous=3", "mmap_size=268435456", "journal_size_limit=0",
		"wal_autocheckpoint=0", "wal_autocheckpoint=1"} {
		inParallel(t, pragma, func(t *testing.T) {
			cluster, leader, follower := startPair(t, "durability=bucket")
			leader.Exec("PRAGMA " + pragma + ";" + createTable)
			follower.Exec("PRAGMA " + pragma)
			growAndShrink(leader)
			requireReplicated(t, cluster, leader.node, leader, follower)
			follower.Require(countRows, "54")
			name, value, _ := strings.Cut(pragma, "=")
			leader.Require("PRAGMA "+name, value)
		})
	}
	// Without powersafe overwrite SQLite pads a commit by repeating its last frame.
	for _, durability := range durabilities {
		inParallel(t, "psow=0 "+durability, func(t *testing.T) {
			cluster, leader, follower := startPair(t, "psow=0&durability="+durability)
			leader.Exec("PRAGMA page_size=512; PRAGMA synchronous=FULL;" + createTable)
			growAndShrink(leader)
			requireReplicated(t, cluster, leader.node, leader, follower)
		})
	}
}

func TestOtherJournalAndLockingModesAreRefused(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"new", "in use", "reopened"} {
		inParallel(t, when, func(t *testing.T) {
			cluster, leader, follower := startPair(t, neverShip, "durability=bucket")
			if when != "new" {
				leader.Exec(createTable)
			}
			if when == "reopened" {
				leader.Close()
				leader = leader.open("app.db", neverShip, "durability=bucket")
			}
			for _, conn := range []sqlConn{leader, follower} {
				// SQLite takes any prefix of a journal mode for the mode.
				for _, mode := range []string{"DELETE", "truncate", "Persist", "'memory'", "OFF", "del"} {
					conn.Require("PRAGMA journal_mode="+mode, "wal")
					conn.Require("PRAGMA main.journal_mode("+mode+")", "wal")
				}
				conn.Require("PRAGMA locking_mode=EXCLUSIVE", "normal")
				conn.Require("PRAGMA main.locking_mode='exclusive'", "normal")
			}
			require.Contains(t, "stderr", leader.stderr(), "journal_mode stays WAL")
			require.Contains(t, "stderr", leader.stderr(), "locking_mode stays NORMAL")

			follower.RequireCode("CREATE TABLE stray(x)", harness.ReadOnly)
			leader.Exec("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(1)")
			requireRestored(t, cluster, "app.db", listValues, "1")
			requireReplicated(t, cluster, leader.node, leader, follower)
		})
	}
}

// A pragma that names no schema applies to every attached file, but only the
// main one's VFS is asked about it.
func TestModesSetThroughAPlainMainDatabaseLoseNoWrite(t *testing.T) {
	t.Parallel()
	const attach = "ATTACH '%s' AS app"
	// Each mode needs the file's exclusive lock, which the node's open connections deny.
	for name, scenario := range map[string]struct {
		script           string
		setting, writing harness.Code // 0 for success
	}{
		"journal mode":               {attach + "; PRAGMA journal_mode=DELETE", harness.Busy, 0},
		"locking mode":               {attach + "; PRAGMA locking_mode=EXCLUSIVE", 0, harness.Busy},
		"locking mode before ATTACH": {"PRAGMA locking_mode=EXCLUSIVE;" + attach, harness.Busy, harness.GenericError},
	} {
		inParallel(t, name, func(t *testing.T) {
			cluster, leader, follower := startPair(t, neverShip)
			leader.Exec(createTable + ";" + flush)
			tool := leader.connect("file:plain.db")
			tool.Exec("PRAGMA busy_timeout=500")

			run := func(script string, code harness.Code) {
				if code == 0 {
					tool.Exec(script)
				} else {
					requireCode(t, script, tool.TryExec(script), code)
				}
			}
			run(fmt.Sprintf(scenario.script, leader.node.URI("app.db", neverShip, "durability=bucket")), scenario.setting)
			run("INSERT INTO app.t VALUES(1)", scenario.writing)
			want := ""
			if scenario.writing == 0 {
				want = "1"
			}
			requireRestored(t, cluster, "app.db", listValues, want)
			tool.Close()
			leader.Require(listValues, want)
			leader.Exec("INSERT INTO t VALUES(2)")
			requireReplicated(t, cluster, leader.node, leader, follower)
		})
	}
}

func TestNewFileAttachedUnderExclusiveLockingIsRefused(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	app := startPython(t, cluster.Node("a"))
	tool, attach := app.connect("file:plain.db"), "ATTACH '"+app.node.URI("app.db")+"' AS app"
	// The mode shows only when the first transaction fails to unlock.
	err := tool.TryExec("PRAGMA locking_mode=EXCLUSIVE;" + attach + "; CREATE TABLE app.t(x); INSERT INTO app.t VALUES(1)")
	requireCode(t, "writing under the exclusive lock", err, harness.CantOpen)
	require.Contains(t, "stderr", app.stderr(), "cannot be attached under locking_mode=EXCLUSIVE")
	tool.Close()

	app.connect("file:plain.db").Exec(attach + "; CREATE TABLE IF NOT EXISTS app.t(x); INSERT INTO app.t VALUES(2)")
	requireRestored(t, cluster, "app.db", listValues, "2")
}
