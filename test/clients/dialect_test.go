package clients

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestEachFormOfAReadOnlyTransaction(t *testing.T) {
	t.Parallel()
	a, b := pair(t, harness.NewCluster(t, harness.Directory))
	a.expect("", makeCounter)
	b.await("0 follower", readCounter, role)
	for _, begin := range []string{"BEGIN TRANSACTION READONLY", "BEGIN READONLY", "; begin /* ; */ ReadOnly Transaction; -- end"} {
		a.expect("0 SQLITE_READONLY SQLITE_ERROR", begin, readCounter, increment, begin, "COMMIT")
		b.stream(b.stream("", "0", begin, readCounter), "follower SQLITE_READONLY", role, increment, "COMMIT", "close")
	}
	a.expect("SQLITE_READONLY", `{"type":"sequence","sql":"BEGIN READONLY; DELETE FROM counter"}`)
	a.expect("1", `{"type":"sequence","sql":"BEGIN READONLY; SELECT 1; COMMIT; UPDATE counter SET n = 1"}`, readCounter)
	a.once(uuid.NewString(), 1).expect("SQLITE_READONLY 2", "BEGIN READONLY", increment, "COMMIT", increment)
	a.expect("SQL_MANY_STATEMENTS SQL_MANY_STATEMENTS", "BEGIN READONLY; SELECT 1", "BEGIN; READONLY")
	a.expect("SQLITE_ERROR SQLITE_ERROR 3", "BEGIN READONLY IMMEDIATE", "BEGIN READONLY2", increment)
}

func TestAStatementThatWantsNoRowsKeepsItsColumns(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica, "--max-result", "64KiB")
	got := a.do("POST", "/v2/pipeline", pipeline("", `{"type":"execute","stmt":{"sql":"SELECT 1 AS x","want_rows":false}}`, "close"))
	require.Contains(t, "the result", got.body, `"cols":[{"name":"x","decltype":null}],"rows":[]`)
	// A script returns no columns, so they do not count toward the limit.
	a.expect("", `{"type":"sequence","sql":"`+strings.Repeat("SELECT 1;", 3000)+`"}`)
}

// libSQL's Go client sends an EXPLAIN without the arguments that it lacks.
func TestExplainNeedsNoArguments(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	a.expect("", makeCounter)
	require.Contains(t, "the plan", a.trySQL("EXPLAIN QUERY PLAN SELECT * FROM counter WHERE n = ?"), "SCAN counter")
}

// libSQL's Go client shows only the field "error" of a refusal.
func TestARefusalCarriesItsTextForEveryClient(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica, "--token", "rw")
	var body struct{ Code, Message, Error string }
	require.OK(t, json.Unmarshal([]byte(a.do("POST", "/v2/pipeline", pipeline("", "close")).body), &body))
	require.Contains(t, "the message", body.Message, "needs a token")
	require.Equal(t, "the error", body.Error, "UNAUTHORIZED: "+body.Message)
}
