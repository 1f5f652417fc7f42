package client

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/test/require"
)

func codeOf(err error) string {
	if refused, ok := errors.AsType[*Error](err); ok {
		return refused.Code
	}
	return fmt.Sprint(err)
}

func mustRun(t *testing.T, call func(context.Context, string, ...any) (Result, error), query string) {
	t.Helper()
	_, err := call(t.Context(), query)
	require.OK(t, err)
}

func TestARetryKeepsItsRequestIDAndTheNextCallGetsAnother(t *testing.T) {
	leader := startNode(t, hangUp, refuse(refusal.OutcomeUnknown), refuse(refusal.Unavailable), succeed)
	c := ledBy(t, leader).open(Options{})
	mustRun(t, c.Exec, "first")
	mustRun(t, c.Exec, "second")

	got := leader.pipelines()
	require.Equal(t, "the attempts", len(got), 5)
	client := got[0].header.Get(hrana.ClientHeader)
	for _, attempt := range got[:4] {
		require.Equal(t, "the id of an attempt at the first call", attempt.requestID(), client+"/1")
	}
	require.Equal(t, "the id of the second call", got[4].requestID(), client+"/2")
}

func TestCallsThatOverlapHaveDifferentUUIDs(t *testing.T) {
	var ids requestIDs
	first, second := ids.next(), ids.next()
	if first.uuid == second.uuid {
		t.Fatal("two calls in progress share a UUID")
	}
	ids.done(first)
	require.Equal(t, "the next id", *ids.next(), requestID{first.uuid, 2})
}

func TestAWriteFollowsTheLeaseToTheNextLeader(t *testing.T) {
	next := startNode(t, succeed)
	cluster := fakeCluster{t, t.TempDir()}
	deposed := startNode(t, func(w http.ResponseWriter, r received) {
		cluster.setLeader(next)
		refuse(refusal.NotLeader)(w, r)
	})
	cluster.setLeader(deposed)
	mustRun(t, cluster.open(Options{}).Exec, "write")
	require.Equal(t, "what the next leader got", next.transcript(), "[] write, close")
	require.Equal(t, "its request id", next.pipelines()[0].requestID(), deposed.pipelines()[0].requestID())
}

func TestTheErrorSaysWhetherACallMayHaveRun(t *testing.T) {
	for name, c := range map[string]struct {
		answers []answer
		unknown bool
	}{
		"a refusal":                  {[]answer{refuse(refusal.Unauthorized)}, false},
		"a failed statement":         {[]answer{failStatement("SQLITE_CONSTRAINT")}, false},
		"no answer, then a refusal":  {[]answer{hangUp, refuse(refusal.Unauthorized)}, true},
		"unknown, then a refusal":    {[]answer{refuse(refusal.OutcomeUnknown), refuse(refusal.Unauthorized)}, true},
		"no answer, then the result": {[]answer{hangUp, failStatement("SQLITE_CONSTRAINT")}, false},
		"not run, then a refusal":    {[]answer{refuse(refusal.Unavailable), refuse(refusal.Unauthorized)}, false},
	} {
		leader := startNode(t, c.answers...)
		_, err := ledBy(t, leader).open(Options{}).Exec(t.Context(), "write")
		if _, refused := errors.AsType[*Error](err); !refused || errors.Is(err, ErrOutcomeUnknown) != c.unknown {
			t.Errorf("%s: got %v, want an Error with unknown outcome = %t", name, err, c.unknown)
		}
		require.Equal(t, name+": the attempts", len(leader.pipelines()), len(c.answers))
	}
}

func TestACallEndsWithItsPatienceOrItsContext(t *testing.T) {
	_, err := ledBy(t, startNode(t, hangUp)).open(Options{Patience: time.Millisecond}).Exec(t.Context(), "write")
	require.Equal(t, "whether a write with no answer is unknown", errors.Is(err, ErrOutcomeUnknown), true)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err = ledBy(t, startNode(t, func(w http.ResponseWriter, r received) {
		cancel()
		hangUp(w, r)
	})).open(Options{}).Exec(ctx, "write")
	if !errors.Is(err, context.Canceled) || !errors.Is(err, ErrOutcomeUnknown) {
		t.Errorf("a write that was cancelled on its way gave %v", err)
	}
}

func TestReadsRotateThroughFollowersWithTheLastWritesBookmark(t *testing.T) {
	const bookmark = "w1-a-1-5-1"
	leader := startNode(t, func(w http.ResponseWriter, r received) {
		w.Header().Set(route.BookmarkHeader, bookmark)
		succeed(w, r)
	})
	cluster, followers := ledBy(t, leader), []*fakeNode{startNode(t, succeed), startNode(t, succeed)}
	for i, follower := range followers {
		cluster.addFollower(fmt.Sprint(i), follower, leader)
	}
	c := cluster.open(Options{Name: "other.db", Token: " secret\n"})
	mustRun(t, c.Exec, "write")
	mustRun(t, c.Query, "read")
	mustRun(t, c.Query, "read")

	require.Equal(t, "what the leader got", leader.transcript(), "[] write, close")
	for _, follower := range followers {
		require.Equal(t, "what a follower got", follower.transcript(), "[] read, close")
		got := follower.pipelines()[0]
		require.Equal(t, "the bookmark", got.header.Get(route.BookmarkHeader), bookmark)
		require.Equal(t, "the token", got.header.Get("Authorization"), "Bearer secret")
		require.Equal(t, "the path", got.path, "/db/other.db/v3/pipeline")
	}
}

func TestAReadMovesToTheLeader(t *testing.T) {
	for name, c := range map[string]struct {
		answer answer
		asked  int // of two reads
	}{
		"a follower that is behind is asked again": {refuse(refusal.NotLeader), 2},
		"one that fails is left out":               {hangUp, 1},
		"so is one that lacks the database":        {refuse(refusal.NotFound), 1},
	} {
		leader, follower := startNode(t, succeed), startNode(t, c.answer)
		cluster := ledBy(t, leader)
		cluster.addFollower("b", follower, leader)
		client := cluster.open(Options{})
		mustRun(t, client.Query, "read")
		mustRun(t, client.Query, "read")
		require.Equal(t, name, [2]int{len(follower.pipelines()), len(leader.pipelines())}, [2]int{c.asked, 2})
	}
}

func TestAScriptIsSentAgainAsASequence(t *testing.T) {
	leader := startNode(t, failStatement(refusal.ManyStatements), succeed)
	mustRun(t, ledBy(t, leader).open(Options{}).Exec, "one; two")
	require.Equal(t, "the pipelines", leader.transcript(), "[] one; two, close; [] sequence, close")

	_, err := ledBy(t, startNode(t, failStatement(refusal.ManyStatements), succeed)).open(Options{}).Exec(t.Context(), "one; two", 1)
	require.Equal(t, "a script with arguments", codeOf(err), refusal.ManyStatements)
}

func begin(t *testing.T, leader *fakeNode) *sql.Tx {
	t.Helper()
	db := ledBy(t, leader).open(Options{}).DB()
	t.Cleanup(func() { require.OK(t, db.Close()) })
	tx, err := db.BeginTx(t.Context(), nil)
	require.OK(t, err)
	return tx
}

func TestATransactionPassesBatonsAndRetriesOnlyItsCommit(t *testing.T) {
	leader := startNode(t, succeed, succeed, hangUp, succeed)
	tx := begin(t, leader)
	_, err := tx.Exec("write")
	require.OK(t, err)
	_, err = tx.Exec("COMMIT")
	require.Contains(t, "a COMMIT sent as a statement", codeOf(err), "Commit method")
	require.OK(t, tx.Commit())

	require.Equal(t, "the pipelines", leader.transcript(), "[] BEGIN IMMEDIATE; [b] write, get_autocommit; [bb] COMMIT, close; [bb] COMMIT, close")
	got := leader.pipelines()
	require.Equal(t, "the id of the second COMMIT", got[3].requestID(), got[2].header.Get(hrana.ClientHeader)+"/1")
}

// A further statement would run outside any transaction, and commit by itself.
func TestNothingRunsAfterATransactionIsLost(t *testing.T) {
	for name, failure := range map[string]answer{
		"no answer": hangUp, "an expired stream": refuse(refusal.StreamExpired), "a rollback by SQLite": failStatement("SQLITE_FULL"),
	} {
		leader := startNode(t, succeed, failure, succeed)
		tx := begin(t, leader)
		if _, err := tx.Exec("first"); err == nil {
			t.Fatalf("%s: the statement succeeded", name)
		}
		_, err := tx.Exec("second")
		require.Equal(t, name+": the next statement", codeOf(err), refusal.TransactionLost)
		require.Equal(t, name+": the commit", codeOf(tx.Commit()), refusal.TransactionLost)
		require.Equal(t, name, leader.transcript(), "[] BEGIN IMMEDIATE; [b] first, get_autocommit; [b] close")
	}
}

func TestAClosedClientSendsNothing(t *testing.T) {
	leader := startNode(t, succeed)
	c := ledBy(t, leader).open(Options{})
	require.OK(t, c.Close())
	_, err := c.Exec(t.Context(), "write")
	if !errors.Is(err, errClosed) || leader.transcript() != "" {
		t.Errorf("got %v, and the node got %q", err, leader.transcript())
	}
}

func TestTheDataSourceGivesTheNameAndToken(t *testing.T) {
	c, err := openSource(t.TempDir() + "?name=a%20b.db&token=x%26y+z")
	require.OK(t, err)
	defer c.Close()
	require.Equal(t, "the options", c.options, Options{Name: "a b.db", Token: "x&y+z", Patience: 30 * time.Second})
}
