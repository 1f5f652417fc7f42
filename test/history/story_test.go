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

	// eager has a leader merge and prune at once, and write no snapshot.
	eager = "batch_retention=100ms"
)

// The flags that make `walrust compact` prune the parts of ranges, or all it can.
var (
	coarsen = []string{"--batch-retention", "1ms"}
	expire  = []string{"--retention", "1ms"}
)

// story is a cluster whose leader puts each commit in a batch of its own.
type story struct {
	*harness.Cluster
	t      *testing.T
	leader *harness.Conn
	// moments[n] was taken after the commit of row n. Until a change of leader, that is batch n.
	moments []moment
}

type moment struct {
	txid uint64
	time time.Time
}

// newStory gives the options to the leader alone.
func newStory(t *testing.T, backend harness.Backend, options ...string) *story {
	t.Helper()
	return newStoryOfSize(t, backend, 40_000, options...)
}

func newStoryOfSize(t *testing.T, backend harness.Backend, bytes int, options ...string) *story {
	t.Helper()
	s := &story{Cluster: harness.NewCluster(t, backend, "sync_interval=1h"), t: t}
	s.lead(s.Node("leader", options...))
	s.leader.Exec(fmt.Sprintf("BEGIN; CREATE TABLE t(x); CREATE TABLE ballast AS SELECT randomblob(%d); COMMIT", bytes))
	s.mark()
	return s
}

func (s *story) lead(node *harness.Node, options ...string) {
	s.t.Helper()
	s.leader = node.StartShell().Open(db, options...)
	s.leader.WaitRole(harness.Leader)
	s.leader.Exec("PRAGMA synchronous=OFF")
}

// restart adds a fence to the log, and has the leader look at all of it.
func (s *story) restart(options ...string) {
	s.t.Helper()
	s.leader.Process.Quit()
	s.lead(s.leader.Node, options...)
}

func (s *story) mark() {
	s.t.Helper()
	txid := s.leader.Sync()
	// A batch's time is rounded up to a millisecond, so a moment needs one to itself.
	now := time.Now().Add(time.Millisecond)
	time.Sleep(2 * time.Millisecond)
	s.moments = append(s.moments, moment{txid, now})
}

func (s *story) rows() int { return len(s.moments) - 1 }

func (s *story) writeUpTo(row int) {
	s.t.Helper()
	for s.rows() < row {
		s.leader.Exec("INSERT INTO t VALUES(randomblob(600))")
		s.mark()
	}
}

func (s *story) atTXID(row int) []string {
	return []string{"--txid", strconv.FormatUint(s.moments[row].txid, 10)}
}

func (s *story) atTime(row int) []string {
	return []string{"--timestamp", s.moments[row].time.Format(time.RFC3339Nano)}
}

func (s *story) follower(name string) *harness.Conn {
	s.t.Helper()
	return s.Node(name, "role=follower&poll_interval=100ms").StartShell().Open(db)
}

// key names the file that holds the batches from first to last.
func key(level string, first, last int) string {
	return fmt.Sprintf("%s%016x-%016x.ltx", level, first<<20+1, (last+1)<<20)
}

func batchKey(n int) string { return key(batches, n, n) }

func (s *story) has(key string) bool { return len(s.Bucket.Keys(key)) > 0 }

func (s *story) waitPruned(key string) {
	s.t.Helper()
	require.Eventually(s.t, key+" is pruned", func() bool { return !s.has(key) })
}

func (s *story) damage(key string) {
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

type tally struct {
	Snapshots int `json:"snapshots_written"`
	Ranges    int `json:"ranges_written"`
	Pruned    int `json:"files_pruned"`
	Aborted   int `json:"uploads_aborted"`
}

func (s *story) compact(flags ...string) tally {
	s.t.Helper()
	return report[tally](s.t, run(s.Cluster, s.Operator, "compact", flags...))
}

type restored struct {
	Path      string
	TXID      uint64
	Timestamp time.Time
	Plan      []struct{ Key string }
}

func (s *story) tryRestore(node *harness.Node, flags ...string) harness.Result {
	return run(s.Cluster, node, "restore", slices.Concat(flags, []string{"--force", "-o", node.Path("out.db")})...)
}

// requireRow requires a restore to have reached the moment of a row, and to say so.
func (s *story) requireRow(result harness.Result, row int) {
	s.t.Helper()
	r := report[restored](s.t, result)
	require.Equal(s.t, "the restored file", s.Operator.PlainSQL(r.Path, "PRAGMA integrity_check;"+countRows), fmt.Sprint("ok\n", row))
	require.Equal(s.t, "the reported TXID", r.TXID, s.moments[row].txid)
	if r.Timestamp.After(s.moments[row].time) || (row > 0 && !r.Timestamp.After(s.moments[row-1].time)) {
		s.t.Fatalf("row %d is reported as of %s, and was written just before %s", row, r.Timestamp, s.moments[row].time)
	}
}

func (s *story) requireRestore(row int, flags ...string) {
	s.t.Helper()
	s.requireRow(s.tryRestore(s.Operator, flags...), row)
}

// requireNoRestore requires a failure that says all of parts, and leaves no file.
func (s *story) requireNoRestore(node *harness.Node, flags []string, parts ...string) {
	s.t.Helper()
	dir := s.t.TempDir()
	require.Failure(s.t, run(s.Cluster, node, "restore", slices.Concat(flags, []string{"-o", filepath.Join(dir, "out.db")})...), parts...)
	left, err := os.ReadDir(dir)
	require.OK(s.t, err)
	require.Equal(s.t, "files left by a failed restore", len(left), 0)
}

func (s *story) requireVerified() {
	s.t.Helper()
	require.Equal(s.t, "verify", report[struct{ OK bool }](s.t, run(s.Cluster, s.Operator, "verify")).OK, true)
}
