package operations

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const span = 1 << 20

// event is declared here, so that renaming a field in the product breaks a test.
type event struct {
	Type    string   `json:"type"`
	MinTXID uint64   `json:"min_txid"`
	TXID    uint64   `json:"txid"`
	Epoch   uint64   `json:"epoch"`
	Tables  []string `json:"tables"`
	Leader  string   `json:"leader"`
}

// String gives TXIDs as numbers of batches.
func (e event) String() string {
	if e.Type == "role" {
		return fmt.Sprintf("role %d %q", e.Epoch, e.Leader)
	}
	return fmt.Sprintf("%s %d-%d %v", e.Type, e.MinTXID/span, e.TXID/span-1, e.Tables)
}

func changesAfter(t *testing.T, c *harness.Cluster, txid uint64) string {
	t.Helper()
	out := c.Operator.RunOK(harness.Command(t), "changes", "--json", "--follow=false", "--after", fmt.Sprint(txid), c.URL(db))
	var all []string
	for line := range strings.Lines(out) {
		var e event
		require.OK(t, json.Unmarshal([]byte(line), &e))
		all = append(all, e.String())
	}
	return strings.Join(all, "; ")
}

// commit makes one batch.
func commit(conn *harness.Conn, script string) uint64 {
	conn.Exec("BEGIN; " + script + "; COMMIT")
	return conn.Sync()
}

func TestCommandPrintsCommitsAndLeadersInOrder(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3)
	a := named(c, "a").StartShell().Open(db)
	commit(a, "CREATE TABLE t(x); CREATE TABLE u(x); INSERT INTO u VALUES(printf('%.20000c', 'x'))")
	resume := commit(a, "INSERT INTO t VALUES(1)")
	commit(a, "UPDATE u SET x = substr(x, 2) || 'y'")
	b := named(c, "b").StartShell().Open(db)
	b.Exec("PRAGMA walrust_promote")
	end := commit(b, "DROP TABLE t")
	a.Process.Quit()
	b.Process.Quit()

	rest := `commits 2-2 [u]; role 2 "b"; commits 3-3 []; commits 4-4 [sqlite_schema t]; role 2 ""`
	require.Equal(t, "the whole feed", changesAfter(t, c, 0), `role 0 ""; role 1 "a"; commits 0-0 [sqlite_schema t u]; commits 1-1 [t]; `+rest)
	require.Equal(t, "a resumed feed", changesAfter(t, c, resume), `role 1 "a"; `+rest)
	require.Equal(t, "a feed from inside a batch", changesAfter(t, c, resume+1), `role 1 "a"; `+rest)
	require.Mentions(t, c.Operator.RunOK(harness.Command(t), "changes", "--follow=false", "--after", "0", c.URL(db)), "b leads", "from 2097153: u\n")
	for after, want := range map[string]string{fmt.Sprint(end + span): "ends at TXID", "0x10": "not a TXID"} {
		result := c.Operator.Walrust("changes", "--after", after, c.URL(db))
		require.Equal(t, "the exit status", result.Code, 1)
		require.Mentions(t, result.Stderr, want)
	}
}

func TestResumingInPrunedHistory(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.Directory)
	a := named(c, "a").StartShell().Open(db)
	commit(a, "CREATE TABLE t(x); CREATE TABLE u(x); CREATE TABLE idle(x)")
	stale := harness.NewCluster(t, harness.Directory)
	for _, prefix := range []string{db + "/", "epochs/"} {
		for key, data := range c.Bucket.Contents(prefix) {
			stale.Bucket.Put(key, []byte(data))
		}
	}
	stale.Node("s").StartShell().Open(db).WaitRole(harness.Leader)
	resume := commit(a, "INSERT INTO u VALUES(1)")
	for range 16 {
		commit(a, "INSERT INTO t VALUES(1)")
	}
	a.Process.Kill()

	c.Operator.RunOK(harness.Command(t), "compact", "--batch-retention", "1ms", c.URL(db))
	require.Equal(t, "after compaction", changesAfter(t, c, resume), `role 1 "a"; commits 1-16 [t u]; commits 17-17 [t]`)
	fence := stale.Bucket.Batches(db)[1]
	c.Bucket.Put(fence, stale.Bucket.Get(fence))
	require.Equal(t, "with a stale leader's fence on a freed key", changesAfter(t, c, span), `role 1 "a"; commits 1-16 [t u]; commits 17-17 [t]`)
	c.Operator.RunOK(harness.Command(t), "compact", "--batch-retention", "1ms", "--retention", "1ms", c.URL(db))
	require.Equal(t, "after expiry", changesAfter(t, c, resume), `role 0 ""; role 1 "a"; gap 2-17 [idle sqlite_schema t u]`)
}

func TestAHoleEndsTheFeedOrBecomesAGap(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.Directory)
	a := named(c, "a").StartShell().Open(db)
	commit(a, "CREATE TABLE t(x)")
	commit(a, "INSERT INTO t VALUES(1)")
	commit(a, "INSERT INTO t VALUES(2)")
	a.Process.Kill()
	c.Operator.RunOK(harness.Command(t), "compact", c.URL(db))
	lost := c.Bucket.Batches(db)[1]
	c.Bucket.Put(lost, []byte("damaged"))
	require.Equal(t, "before a snapshot", changesAfter(t, c, span), `role 1 "a"; gap 1-2 [sqlite_schema t]`)

	c.Bucket.Delete(c.Bucket.Keys(db + "/0001/")[0])
	result := c.Operator.Walrust("changes", "--after", fmt.Sprint(span), c.URL(db))
	require.Equal(t, "the exit status", result.Code, 1)
	require.Mentions(t, result.Stderr, lost, "walrust verify")
}

func TestSubscriptionThroughPruningAndAReplacedLog(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.Directory)
	a := named(c, "a").StartShell().Open(db)
	commit(a, "CREATE TABLE t(x); CREATE TABLE u(x)")
	subscriber, err := client.Open(c.Replica, client.Options{})
	require.OK(t, err)
	defer subscriber.Close()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	pull, stop := iter.Pull2(subscriber.Changes(ctx, client.Latest))
	defer stop()
	next := func() string {
		e, err, _ := pull()
		require.OK(t, err)
		return event{e.Type, e.MinTXID, e.TXID, e.Epoch, e.Tables, e.Leader}.String()
	}
	require.Equal(t, "the first event", next(), `role 1 "a"`)

	// This is more batches than the feed reads on one plan, so it has to plan again on the
	// way.
	const batches = 70
	for i := range batches {
		commit(a, "INSERT INTO "+"tu"[i%2:][:1]+" VALUES(1)")
	}
	for i := range batches {
		require.Equal(t, "a batch", next(), fmt.Sprintf("commits %d-%[1]d [%c]", i+1, "tu"[i%2]))
	}
	commit(a, "INSERT INTO t VALUES(2)")
	a.Process.Kill()
	// Pruning removes the files that the subscriber has read, and keeps the next batch.
	c.Operator.RunOK(harness.Command(t), "compact", "--batch-retention", "1ms", c.URL(db))
	require.Equal(t, "the batch after pruning", next(), "commits 71-71 [t]")

	for _, key := range c.Bucket.Keys("") {
		c.Bucket.Delete(key)
	}
	other := named(c, "b").StartShell().Open(db)
	commit(other, "CREATE TABLE other(x)")
	for range batches + 2 {
		commit(other, "INSERT INTO other VALUES(1)")
	}
	_, err, _ = pull()
	require.Mentions(t, fmt.Sprint(err), "replaced")
	require.Equal(t, "whether that is the context's error", errors.Is(err, ctx.Err()), false)
}

// stream reads server-sent events.
type stream struct {
	t     *testing.T
	lines *bufio.Scanner
	id    string
}

func (s site) subscribe(path string, headers ...string) *stream {
	s.t.Helper()
	response, err := s.open(path, headers...)
	require.OK(s.t, err)
	s.t.Cleanup(func() { response.Body.Close() })
	require.Equal(s.t, "the content type", response.Header.Get("Content-Type"), "text/event-stream")
	return &stream{t: s.t, lines: bufio.NewScanner(response.Body)}
}

func (s *stream) expect(want string) {
	s.t.Helper()
	fields := map[string]string{}
	for s.lines.Scan() && (s.lines.Text() != "" || fields["data"] == "") {
		name, value, _ := strings.Cut(s.lines.Text(), ": ")
		fields[name] = value
	}
	require.OK(s.t, s.lines.Err())
	var e event
	require.OK(s.t, json.Unmarshal([]byte(fields["data"]), &e))
	s.id = fields["id"]
	require.Equal(s.t, "the event", e.String(), want)
	require.Equal(s.t, "its name and id", fields["event"]+s.id, e.Type+strconv.FormatUint(e.TXID, 10))
}

func TestServerSentEventsResumeOnAnotherNode(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3)
	a := named(c, "a").StartShell().Open(db, withAdmin)
	commit(a, "CREATE TABLE t(x); CREATE TABLE u(x)")
	leader := adminOf(t, a)
	first := leader.subscribe("/changes")
	first.expect(`role 1 "a"`)
	commit(a, "INSERT INTO t VALUES(1)")
	first.expect("commits 1-1 [t]")
	commit(a, "INSERT INTO u VALUES(1)")

	follower, process := serveOn(t, named(c, "b"), c.Replica, db)
	second := follower.subscribe("/db/app.db/changes?after=0", "Last-Event-ID", first.id)
	second.expect(`role 1 "a"`)
	second.expect("commits 2-2 [u]")
	require.Mentions(t, follower.get("/changes?after=soon", http.StatusBadRequest), "not a TXID")
	require.Mentions(t, follower.get("/changes?after=99999999", http.StatusBadRequest), "ends at TXID")
	require.Mentions(t, follower.get("/db/nope/changes", http.StatusNotFound), db)
	follower.as("").get("/changes", http.StatusUnauthorized)

	// Open streams hold up neither the library's stop nor the server's.
	require.Equal(t, "the shell's exit", a.Process.Quit(), harness.Exit{})
	follower.await("/readyz?role=leader", http.StatusOK, "true")
	require.Equal(t, "the server's exit", process.Terminate(), harness.Exit{})
	require.Equal(t, "whether requests were cut off", strings.Contains(process.Stderr(), "cutting off"), false)
	for second.lines.Scan() {
	}
	require.OK(t, second.lines.Err())
}

func TestAStreamWaitsForItsNode(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3)
	a := named(c, "a").StartShell().Open(db)
	commit(a, "CREATE TABLE t(x)")
	b := named(c, "b").StartShell().Open(db, withAdmin, "poll_interval=300ms")
	events := adminOf(t, b).subscribe("/changes")
	events.expect(`role 1 "a"`)
	for i := 1; i <= 4; i++ {
		commit(a, "INSERT INTO t VALUES(1)")
		events.expect(fmt.Sprintf("commits %d-%[1]d [t]", i))
		b.Require("SELECT count(*) FROM t", fmt.Sprint(i))
	}
	b.Exec("PRAGMA walrust_promote")
	for events.lines.Scan() && !strings.Contains(events.lines.Text(), `"leader":"b"`) {
	}
	require.Mentions(t, events.lines.Text(), `"type":"role"`, `"epoch":2`)
}
