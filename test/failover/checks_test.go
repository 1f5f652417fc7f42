package failover

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	createTable = "CREATE TABLE IF NOT EXISTS t(id TEXT UNIQUE, pad)"
	// listRows gives the ids in the order of their commits.
	listRows  = "SELECT group_concat(id, ' ') FROM (SELECT id FROM t ORDER BY rowid)"
	countRows = "SELECT count(*) FROM t"

	codeAbort        harness.Code = 4
	codeBusySnapshot              = harness.Busy | 2<<8
	codeReadLock                  = harness.IOErr | 9<<8
)

func insert(id string) string { return insertPadded(id, 16) }

func insertPadded(id string, padBytes int) string {
	return fmt.Sprintf("INSERT INTO t VALUES('%s', randomblob(%d))", id, padBytes)
}

// write runs one transaction, and retries if it is refused: on a busy machine a short
// lease can lapse for a moment.
func write(t *testing.T, conn *harness.Conn, script string) {
	t.Helper()
	harness.Eventually(t, func() error {
		err := conn.TryExec(script)
		if harness.HasCode(err, harness.ReadOnly) {
			_ = conn.TryExec("ROLLBACK") // there may be no transaction left
			return err
		}
		require.OK(t, err)
		return nil
	})
}

// inBackground runs a script that is expected to block.
func inBackground(conn *harness.Conn, script string) <-chan error {
	done := make(chan error, 1)
	go func() { done <- conn.TryExec(script) }()
	return done
}

func requireCode(t *testing.T, err error, code harness.Code) {
	t.Helper()
	if !harness.HasCode(err, code) {
		t.Fatalf("got error %v, want code %d", err, code)
	}
}

func waitHits(t *testing.T, rule *s3test.Rule, n int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	require.OK(t, rule.Wait(ctx, n))
}

// waitLeaseReads waits until the node has read the lease n more times. It gives a
// node the chance to do what a test says it will not.
func waitLeaseReads(t *testing.T, node *harness.Node, n int) {
	t.Helper()
	want := node.Proxy.Count("GET", "leader.json") + n
	require.Eventually(t, node.Name+" has read the lease", func() bool { return node.Proxy.Count("GET", "leader.json") >= want })
}

func waitError(conn *harness.Conn, part string) harness.Status {
	return conn.WaitStatus(fmt.Sprintf("a last_error with %q", part), func(s harness.Status) bool {
		return s.LastError != "" && strings.Contains(s.LastError, part)
	})
}

func waitHealthy(conn *harness.Conn) {
	conn.WaitStatus("no error and no lag", func(s harness.Status) bool { return s.LastError == "" && s.LagMillis == 0 })
}

// loggedRows returns the rows that a restore finds.
func loggedRows(c *harness.Cluster) string { return c.Operator.PlainSQL(c.Restore(db), listRows) }

// requireRescued waits until the node lists a rescued copy. It requires one that passes
// integrity_check and answers query with want, and returns its path.
func requireRescued(t *testing.T, conn *harness.Conn, query, want string) string {
	t.Helper()
	var seen []string
	status := conn.WaitStatus("a rescued copy", func(s harness.Status) bool { return slices.ContainsFunc(s.Rescued, isDatabase) })
	for _, path := range status.Rescued {
		if !isDatabase(path) {
			continue
		}
		got := conn.Node.PlainSQL(path, "PRAGMA integrity_check; "+query)
		if got == "ok\n"+want {
			return path
		}
		seen = append(seen, got)
	}
	t.Fatalf("the rescued copies give %q, want %q", seen, want)
	return ""
}

func isDatabase(path string) bool { return filepath.Ext(path) == ".db" }

func requireNothingRescued(t *testing.T, conns ...*harness.Conn) {
	t.Helper()
	for _, conn := range conns {
		if rescued := conn.Status().Rescued; len(rescued) > 0 {
			t.Fatalf("%v rescued %q, though it lost nothing", conn, rescued)
		}
	}
}

// requireReason checks the audit record of the latest epoch.
func requireReason(t *testing.T, c *harness.Cluster, node, reason string) {
	t.Helper()
	epochs := c.Report().Epochs
	last := epochs[len(epochs)-1]
	if last["instance_id"] != node || last["reason"] != reason {
		t.Fatalf("the latest epoch is %v, want node %s with reason %q", last, node, reason)
	}
}
