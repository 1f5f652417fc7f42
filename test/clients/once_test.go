package clients

import (
	"errors"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

var batchUploads = s3test.Match{Method: "PUT", Key: ".ltx"}

func TestARetryReturnsTheFirstResult(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory, "durability=bucket")
	a, b := pair(t, cluster)
	a.expect("", makeCounter, "CREATE TABLE u(x UNIQUE)", "CREATE TABLE child(x REFERENCES u(x) DEFERRABLE INITIALLY DEFERRED)")
	id := uuid.NewString()
	const tables = "SELECT count(*) FROM sqlite_schema WHERE name LIKE '%walrust%'"
	a.once(id, 0).expect("0", tables)
	a.expect("0", tables)

	a.once(id, 1).expect("1", increment)
	b.once(id, 1).expect("1", increment)
	a.once(id, 1).expect("409 SEQUENCE_REUSED", increment, increment)
	b.once(id, 2).expect("2 2 3", "BEGIN", increment, "ROLLBACK", "BEGIN", increment, increment, "COMMIT")
	a.once(id, 1).expect("409 SEQUENCE_REUSED", increment)

	// A failure is a result too, though the statement would now succeed.
	a.expect("", "INSERT INTO u VALUES (1)")
	a.once(id, 3).expect("SQLITE_CONSTRAINT", "INSERT INTO u VALUES (1)")
	a.expect("", "DELETE FROM u")
	a.once(id, 3).expect("SQLITE_CONSTRAINT", "INSERT INTO u VALUES (1)")

	// Whatever ends the server's transaction fails the whole request.
	const all = "SQLITE_CONSTRAINT SQLITE_CONSTRAINT SQLITE_CONSTRAINT"
	a.once(id, 4).expect(all, increment, "INSERT OR ROLLBACK INTO u VALUES (1), (1)", increment)
	a.once(id, 5).expect(all, increment, "INSERT INTO child VALUES (7)", increment)
	a.once(id, 6).expect("TRANSACTION_LOST TRANSACTION_LOST", "BEGIN", increment)
	a.expect("3", readCounter)

	baton := b.stream("", "4", "BEGIN", increment)
	for range 2 {
		b.once(id, 7).stream(baton, "", "COMMIT", "close")
	}
	lost := a.stream("", "5", "BEGIN", increment)
	a.Kill()
	a.restart()
	b.once(id, 7).stream(baton, "", "COMMIT", "close")
	b.once(id, 8).stream(lost, "TRANSACTION_LOST", "COMMIT", "close")
	a.expect("4", readCounter)

	// A restarted node sweeps at its first record.
	a.stop()
	b.await("leader", role)
	owner := b.node.StartShell().Open("app.db", "node=b", "address="+b.url)
	owner.Exec("INSERT INTO _walrust_requests VALUES ('old', 1, unixepoch() - 25*3600, 0, x'', ''), ('recent', 1, unixepoch() - 23*3600, 0, x'', '')")
	b.once(id, 9).expect("5", increment)
	owner.Require("SELECT client FROM _walrust_requests WHERE length(client) < 10", "recent")
}

// unknownCommit leaves the leader with an increment that only its own file has.
func unknownCommit(t *testing.T, cluster *harness.Cluster) (a, b *server, retry func(*server) caller, outage *s3test.Rule) {
	a = serveOn(t, cluster.Node("a", "commit_timeout=300ms"), cluster.Replica)
	b = serveOn(t, cluster.Node("b"), cluster.Replica)
	a.trySQL(makeCounter) // with so short a commit_timeout, this commit may be reported as unknown too
	b.await("0", readCounter)
	outage = a.node.Proxy.Add(batchUploads, s3test.Refuse())
	id := uuid.NewString()
	retry = func(s *server) caller { return s.once(id, 1).with("Walrust-Direct", "1") }
	retry(a).await("502 OUTCOME_UNKNOWN", increment)
	a.expect("1", readCounter)
	return a, b, retry, outage
}

func TestARetryOnTheSameLeaderWaitsForDurability(t *testing.T) {
	t.Parallel()
	a, b, retry, outage := unknownCommit(t, harness.NewCluster(t, harness.FakeS3, "durability=bucket"))
	retry(a).expect("502 OUTCOME_UNKNOWN", increment)
	b.expect("SQLITE_IOERR_FSYNC", "CREATE TABLE plain(x)")
	outage.Remove()
	retry(a).await("1", increment)
	b.await("1", readCounter)
}

func TestARetryOnTheNextLeaderRunsWhatWasLost(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	a, b, retry, outage := unknownCommit(t, cluster)
	partition := a.node.Proxy.Partition()
	outage.Remove()
	cluster.Operator.RunOK(harness.Command(t), "promote", "--force", "--node", "b", cluster.Replica)
	b.await("leader", role)
	b.expect("1", increment)
	// The old leader believes that it leads, and has the record, which says 1.
	if got := retry(a).trySQL(increment); got != "502 OUTCOME_UNKNOWN" && got != "421 NOT_LEADER" {
		t.Fatalf("the deposed leader answered %q", got)
	}
	retry(b).expect("2", increment)
	partition.Remove()
	a.await("2", readCounter)
}

func TestTheClientSaysWhenItDoesNotKnow(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket", "commit_timeout=100ms")
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	_, err := connect(t, cluster, client.Options{}).Exec(t.Context(), makeCounter)
	require.OK(t, err)
	c := connect(t, cluster, client.Options{Patience: 300 * time.Millisecond})

	outage := a.node.Proxy.Add(batchUploads, s3test.Refuse())
	if _, err := c.Exec(t.Context(), increment); !errors.Is(err, client.ErrOutcomeUnknown) {
		t.Fatalf("got %v, want an unknown outcome", err)
	}
	a.expect("1", readCounter)
	a.Kill()
	outage.Remove()
	if _, err := connect(t, cluster, client.Options{Patience: time.Millisecond}).Exec(t.Context(), increment); err == nil || errors.Is(err, client.ErrOutcomeUnknown) {
		t.Fatalf("got %v from a node that is down, want a plain failure", err)
	}
}

func TestAForwardedWriteThatMayHaveRunIsNotRepeated(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	a, b := pair(t, cluster)
	b.expect("", makeCounter)
	held := a.node.Proxy.Add(batchUploads, s3test.Hold())
	answer := make(chan string, 1)
	go func() { answer <- b.trySQL(increment) }()
	require.OK(t, held.Wait(t.Context(), 1))
	a.Kill()
	held.Remove()
	a.restart()
	require.Equal(t, "the answer to the write", <-answer, "502 OUTCOME_UNKNOWN")
	a.expect("1", readCounter)
}

func TestACommitIsNotAnsweredWithAnotherTransactionsResult(t *testing.T) {
	t.Parallel()
	a, b := pair(t, harness.NewCluster(t, harness.Directory))
	a.expect("", makeCounter)
	id := uuid.NewString()
	a.once(id, 1).stream(a.stream("", "1", "BEGIN", increment), "", "COMMIT", "close")
	for _, s := range []*server{a, b} {
		s.once(id, 1).stream(s.stream("", "2", "BEGIN", increment), "409 SEQUENCE_REUSED", "COMMIT", "close")
	}
	a.expect("2", increment)
}

func TestCallersCannotReachTheRecords(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica, "--token", "rw", "--read-token", "ro")
	writer := a.as("rw")
	writer.expect("", makeCounter, "CREATE TABLE mine(x)")
	for _, sql := range []string{
		`ALTER TABLE mine RENAME TO "_Walrust_Requests"`,
		// A foreign key's action would run the child's triggers as part of the server's own
		// SQL.
		"CREATE TABLE child(client REFERENCES _walrust_requests ON DELETE CASCADE)",
		"ALTER TABLE mine ADD COLUMN client REFERENCES [_walrust_requests]",
	} {
		writer.expect("SQLITE_AUTH", sql)
	}
	writer.expect("", `{"type":"sequence","sql":"CREATE TABLE other(x); SELECT '_walrust_requests'"}`)
	writer.once(uuid.NewString(), 1).expect("1", increment)

	// With a client's UUID, another caller could use up its numbers.
	for _, c := range []caller{writer, a.as("ro")} {
		c.expect("SQLITE_AUTH SQLITE_AUTH 1", "SELECT client FROM _walrust_requests",
			"SELECT 1 FROM _walrust_requests WHERE result LIKE '%1%'", "SELECT count(*) FROM _walrust_requests")
	}
	writer.expect("ok", "VACUUM", "ANALYZE", "PRAGMA integrity_check", "ALTER TABLE mine RENAME TO yours")
}
