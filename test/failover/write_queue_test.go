package failover

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// With SQLite's own busy handler, a writer that comes straight back keeps the
// lock for its whole script while the others sleep.
func TestWritersGetTheLockInTurn(t *testing.T) {
	t.Parallel()
	a := start(addNode(newCluster(t, neverShips), "a"))
	a.Exec("CREATE TABLE turns(writer, work)")
	const writerCount, each = 4, 100
	const work = "(WITH RECURSIVE n(i) AS (VALUES(1) UNION ALL SELECT i+1 FROM n WHERE i<3000) SELECT sum(i) FROM n)"
	conns := writers(writerCount, "durability=async", a)
	var scripts []<-chan error
	for i, conn := range conns {
		scripts = append(scripts, inBackground(conn, strings.Repeat(fmt.Sprintf("INSERT INTO turns VALUES(%d, %s);", i, work), each)))
	}
	for _, script := range scripts {
		require.OK(t, <-script)
	}
	changes := a.Int("SELECT count(*) FROM turns x JOIN turns y ON y.rowid = x.rowid+1 AND y.writer != x.writer")
	if changes < writerCount*each/2 {
		t.Errorf("the lock changed hands %d times in %d commits", changes, writerCount*each)
	}
}

func TestBusyTimeoutKeepsItsMeaning(t *testing.T) {
	t.Parallel()
	for _, holderIs := range []string{"in-this-process", "in-another-process"} {
		t.Run(holderIs, func(t *testing.T) {
			t.Parallel()
			a := start(addNode(newCluster(t), "a"))
			initTable(t, a.Conn)
			holder := a.connect()
			if holderIs == "in-another-process" {
				holder = a.Node.StartShell().Open(db)
			}
			holder.Exec("BEGIN IMMEDIATE; " + insert("holder"))
			longTimeout := inBackground(a.connect("_busy_timeout=60000"), insert("patient"))

			for _, timeout := range []time.Duration{0, 400 * time.Millisecond} {
				a.Exec(fmt.Sprint("PRAGMA busy_timeout=", timeout.Milliseconds()))
				began := time.Now()
				a.RequireCode(insert("hasty"), harness.Busy)
				if waited := time.Since(began); waited < timeout {
					t.Errorf("busy_timeout=%v gave up after %v", timeout, waited)
				}
			}
			require.Equal(t, "early answers to the waiting writer", len(longTimeout), 0)
			a.Exec("PRAGMA busy_timeout=60000; BEGIN; " + countRows)
			holder.Exec("COMMIT")
			require.OK(t, <-longTimeout)

			// No wait can help a stale snapshot, so SQLite does not try.
			a.RequireCode(insert("stale"), codeBusySnapshot)
			a.Exec("ROLLBACK; " + insert("last"))
			a.Require(listRows, "first holder patient last")
		})
	}
}
