package history

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	db        = "app.db"
	batches   = db + "/0000/"
	snapshots = db + "/0001/"
	ranges    = db + "/0002/"

	// countRows gives the number of the last commit that a state holds.
	countRows = "SELECT count(*) FROM t"

	// eager is an option that makes a leader merge and prune at once, with no snapshot.
	eager = "batch_retention=100ms"
)

// The flags that make `walrust compact` prune the parts of ranges (coarsen), or all that it can (expire).
var (
	coarsen = []string{"--batch-retention", "1ms"}
	expire  = []string{"--retention", "1ms"}
)

// scenario is a cluster whose leader puts each commit in a batch of its own.
type scenario struct {
	*harness.Cluster
	t      *testing.T
	leader *harness.Conn
	// shipped[n] was recorded after the commit of row n. Until the leader changes, that row is in batch n.
	shipped []shippedCommit
}

type shippedCommit struct {
	txid uint64
	time time.Time
}

// newScenario gives the options to the leader alone.
func newScenario(t *testing.T, backend harness.Backend, options ...string) *scenario {
	t.Helper()
	return newScenarioOfSize(t, backend, 40_000, options...)
}

func newScenarioOfSize(t *testing.T, backend harness.Backend, bytes int, options ...string) *scenario {
	t.Helper()
	s := &scenario{Cluster: harness.NewCluster(t, backend, "sync_interval=1h"), t: t}
	s.startLeader(s.Node("leader", options...))
	s.leader.Exec(fmt.Sprintf("BEGIN; CREATE TABLE t(x); CREATE TABLE ballast AS SELECT randomblob(%d); COMMIT", bytes))
	s.recordCommit()
	return s
}

func (s *scenario) startLeader(node *harness.Node, options ...string) {
	s.t.Helper()
	s.leader = node.StartShell().Open(db, options...)
	s.leader.WaitRole(harness.Leader)
	s.leader.Exec("PRAGMA synchronous=OFF")
}

// restart adds a fence to the log, and makes the leader list the whole log again.
func (s *scenario) restart(options ...string) {
	s.t.Helper()
	s.leader.Process.Quit()
	s.startLeader(s.leader.Node, options...)
}

// recordCommit ships the latest commit, and records its TXID and a time just after it.
func (s *scenario) recordCommit() {
	s.t.Helper()
	txid := s.leader.Sync()
	// A batch's time is rounded up to a millisecond, so each recorded time needs a millisecond to itself.
	now := time.Now().Add(time.Millisecond)
	time.Sleep(2 * time.Millisecond)
	s.shipped = append(s.shipped, shippedCommit{txid, now})
}

func (s *scenario) rows() int { return len(s.shipped) - 1 }

func (s *scenario) writeUpTo(row int) {
	s.t.Helper()
	for s.rows() < row {
		s.leader.Exec("INSERT INTO t VALUES(randomblob(600))")
		s.recordCommit()
	}
}

func (s *scenario) atTXID(row int) []string {
	return []string{"--txid", strconv.FormatUint(s.shipped[row].txid, 10)}
}

func (s *scenario) atTime(row int) []string {
	return []string{"--timestamp", s.shipped[row].time.Format(time.RFC3339Nano)}
}

func (s *scenario) follower(name string) *harness.Conn {
	s.t.Helper()
	return s.Node(name, "role=follower&poll_interval=100ms").StartShell().Open(db)
}

// key names the file that holds the batches from first to last.
func key(level string, first, last int) string {
	return fmt.Sprintf("%s%016x-%016x.ltx", level, first<<20+1, (last+1)<<20)
}

func batchKey(n int) string { return key(batches, n, n) }

func (s *scenario) has(key string) bool { return len(s.Bucket.Keys(key)) > 0 }

func (s *scenario) waitPruned(key string) {
	s.t.Helper()
	require.Eventually(s.t, key+" is pruned", func() bool { return !s.has(key) })
}

func (s *scenario) damage(key string) {
	s.t.Helper()
	data := s.Bucket.Get(key)
	data[len(data)/2] ^= 1
	s.Bucket.Put(key, data)
}

// run runs a walrust command on the database, from node.
func run(c *harness.Cluster, node *harness.Node, command string, flags ...string) harness.Result {
	return node.Walrust(slices.Concat([]string{command, "--json", c.URL(db)}, flags)...)
}

// report decodes the output of a command that must have succeeded.
func report[R any](t *testing.T, result harness.Result) (r R) {
	t.Helper()
	if result.Code != 0 {
		t.Fatalf("the command failed: %v", result)
	}
	require.OK(t, json.Unmarshal([]byte(result.Stdout), &r))
	return r
}

type compactStats struct {
	Snapshots int `json:"snapshots_written"`
	Ranges    int `json:"ranges_written"`
	Pruned    int `json:"files_pruned"`
	Aborted   int `json:"uploads_aborted"`
}

func (s *scenario) compact(flags ...string) compactStats {
	s.t.Helper()
	return report[compactStats](s.t, run(s.Cluster, s.Operator, "compact", flags...))
}

type restored struct {
	Path      string
	TXID      uint64
	Timestamp time.Time
	Plan      []struct{ Key string }
}

func (s *scenario) tryRestore(node *harness.Node, flags ...string) harness.Result {
	return run(s.Cluster, node, "restore", slices.Concat(flags, []string{"--force", "-o", node.Path("out.db")})...)
}

// requireRow requires a restore to have reached the commit of a row, and to report that.
func (s *scenario) requireRow(result harness.Result, row int) {
	s.t.Helper()
	r := report[restored](s.t, result)
	require.Equal(s.t, "the restored file", s.Operator.PlainSQL(r.Path, "PRAGMA integrity_check;"+countRows), fmt.Sprint("ok\n", row))
	require.Equal(s.t, "the reported TXID", r.TXID, s.shipped[row].txid)
	if r.Timestamp.After(s.shipped[row].time) || (row > 0 && !r.Timestamp.After(s.shipped[row-1].time)) {
		s.t.Fatalf("row %d is reported as of %s, and was written just before %s", row, r.Timestamp, s.shipped[row].time)
	}
}

func (s *scenario) requireRestore(row int, flags ...string) {
	s.t.Helper()
	s.requireRow(s.tryRestore(s.Operator, flags...), row)
}

// requireNoRestore requires a failure that says all of parts, and leaves no file.
func (s *scenario) requireNoRestore(node *harness.Node, flags []string, parts ...string) {
	s.t.Helper()
	dir := s.t.TempDir()
	require.Failure(s.t, run(s.Cluster, node, "restore", slices.Concat(flags, []string{"-o", filepath.Join(dir, "out.db")})...), parts...)
	left, err := os.ReadDir(dir)
	require.OK(s.t, err)
	require.Equal(s.t, "files left by a failed restore", len(left), 0)
}

func (s *scenario) requireVerified() {
	s.t.Helper()
	require.Equal(s.t, "verify", report[struct{ OK bool }](s.t, run(s.Cluster, s.Operator, "verify")).OK, true)
}
