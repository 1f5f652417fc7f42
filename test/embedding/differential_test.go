package embedding

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

var (
	sqlSeed       = flag.Uint64("sql.seed", 0, "seed of the random SQL; 0 picks one")
	sqlStatements = flag.Int("sql.statements", 600, "random statements in each comparison")
)

func TestRandomSQLAgreesWithPlainSQLite(t *testing.T) {
	t.Parallel()
	hosts := map[string]func(t *testing.T, node *harness.Node, durability string) (plain, shimmed sqlConn){
		"python": func(t *testing.T, node *harness.Node, durability string) (sqlConn, sqlConn) {
			return startPlainPython(t, node).connect("plain.db"), startPython(t, node).open("app.db", "durability="+durability)
		},
		"go": func(t *testing.T, node *harness.Node, durability string) (sqlConn, sqlConn) {
			host := node.StartHost()
			plain, err := host.TryOpenURI("plain.db", "plain.db")
			require.OK(t, err)
			return plain, host.Open("app.db", "durability="+durability)
		},
	}
	for name, open := range hosts {
		for _, durability := range durabilities {
			inParallel(t, name+"/"+durability, func(t *testing.T) {
				seed := *sqlSeed
				if seed == 0 {
					seed = rand.Uint64()
				}
				t.Logf("repeat with -sql.seed=%d", seed)
				cluster := harness.NewCluster(t, harness.FakeS3)
				node := cluster.Node("a")
				plain, shimmed := open(t, node, durability)
				follower := cluster.Node("b").StartShell().Open("app.db")

				compareOnRandomSQL(t, newGenerator(seed), plain, shimmed)
				shimmed.Exec(flush)
				status := shimmed.Status()
				follower.WaitTXID(status.TXID)
				restored := cluster.Restore("app.db")
				node.RequireImage("app.db", restored)
				follower.Node.RequireImage("app.db", restored)
				requireNoErrorOrRescue(t, shimmed, follower)
				if node.PlainSQL(restored, ".dump") != node.PlainSQL(node.Image("plain.db"), ".dump") {
					t.Fatal("a dump of the restore differs from that of the plain database")
				}
			})
		}
	}
}

func compareOnRandomSQL(t *testing.T, sql generator, plain, shimmed sqlConn) {
	t.Helper()
	// With no busy timeout, the stock shell's default, a lock of walrust's own would show.
	script := []string{"PRAGMA busy_timeout=0", "PRAGMA synchronous=0",
		sql.fill("PRAGMA page_size={page}"), sql.fill("PRAGMA auto_vacuum={few}"), "PRAGMA journal_mode=WAL"}
	for range *sqlStatements {
		script = append(script, sql.statement())
	}
	script = append(script, "ROLLBACK", "PRAGMA integrity_check")

	failures := 0
	for i, statement := range script {
		want, failed := outcome(t, plain, statement)
		if got, _ := outcome(t, shimmed, statement); got != want {
			t.Fatalf("statement %d ended differently\n%s\nplain:   %.500s\nwalrust: %.500s",
				i, strings.Join(script[max(0, i-8):i+1], "\n"), want, got)
		}
		if failed {
			failures++
		}
	}
	t.Logf("%d statements, of which %d failed alike", len(script), failures)
	if failures == 0 || failures > len(script)*4/5 {
		t.Fatal("the mix of statements tests too little")
	}
}

// outcome returns the rows of a statement, or its error with the extended code.
func outcome(t *testing.T, conn sqlConn, statement string) (text string, failed bool) {
	t.Helper()
	rows, err := conn.TryQuery(statement)
	if cause, ok := errors.AsType[*harness.SQLError](err); ok {
		return cause.Error(), true
	}
	require.OK(t, err)
	if strings.HasPrefix(statement, "PRAGMA wal_checkpoint") {
		return "", false // how far it gets depends on other readers, and walrust is one
	}
	return fmt.Sprintf("%q", rows), false
}
