package embedding

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// The shim ends a busy handler's sleep when the write lock is free. No other sleep may end early.
// These are lower bounds, so a slow machine cannot fail them.

func (p *python) requireLasts(atLeast time.Duration, statements string) {
	p.t.Helper()
	var seconds float64
	require.OK(p.t, p.tryEval(&seconds, "import time\n"+statements+"\ntime.monotonic() - began"))
	if took := time.Duration(seconds * float64(time.Second)); took < atLeast {
		p.t.Errorf("this took %v, and not %v:\n%s", took, atLeast, statements)
	}
}

func TestHostsOwnSleepIsNeverCutShort(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	p := startPython(t, cluster.Node("a"))
	p.connect(":memory:").Exec("SELECT walrust_register('app.db', 'replica=" + cluster.Replica + "')")
	p.do(`import contextlib, ctypes
sleep = ctypes.CDLL("libsqlite3.so.0").sqlite3_sleep
db, other = connect("app.db", 0), connect("app.db")
run(db, "CREATE TABLE t(x); INSERT INTO t VALUES(1)")
def refused(sql):
    with contextlib.suppress(sqlite3.OperationalError):
        run(db, sql)
        raise AssertionError("not refused")`)
	for _, before := range []string{
		`run(db, "BEGIN IMMEDIATE; COMMIT")`,
		`run(db, "BEGIN; INSERT INTO t VALUES(2); ROLLBACK")`,
		`run(other, "BEGIN IMMEDIATE"); refused("DELETE FROM t"); run(other, "COMMIT")`,
		`run(db, "BEGIN; SELECT * FROM t"); run(other, "INSERT INTO t VALUES(3)"); refused("DELETE FROM t"); run(db, "ROLLBACK")`,
	} {
		p.requireLasts(100*time.Millisecond, before+"\nbegan = time.monotonic(); sleep(100)")
	}
}

func TestBusyHandlerWaitsInFullAfterATransactionThatChangedNothing(t *testing.T) {
	t.Parallel()
	p := startPython(t, harness.NewCluster(t, harness.FakeS3).Node("a"))
	conn := p.open("app.db")
	// With this timeout the handler sleeps once.
	conn.Exec("CREATE TABLE t(x); ATTACH 'plain.db' AS plain; CREATE TABLE plain.t(x); PRAGMA busy_timeout=1")
	holder := p.connect("plain.db")
	holder.Exec("BEGIN IMMEDIATE")
	p.do("import contextlib; db = " + conn.name)
	for range 20 {
		p.requireLasts(time.Millisecond, `run(db, "DELETE FROM main.t WHERE 0")
began = time.monotonic()
with contextlib.suppress(sqlite3.OperationalError): db.execute("DELETE FROM plain.t")`)
	}
}
