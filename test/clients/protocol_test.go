package clients

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestAFollowerReadsAndForwards(t *testing.T) {
	t.Parallel()
	// Nothing ships unless a test asks, so only routing can show a write on the follower.
	cluster := harness.NewCluster(t, harness.Directory, "sync_interval=1h")
	a, b := pair(t, cluster)
	b.expect("", makeCounter)
	b.expect("1", increment)
	b.expect("1", readCounter)
	b.expect("follower", role)
	b.expect("", "CREATE VIRTUAL TABLE notes USING fts5(body)")
	b.expect("0 3", "SELECT count(*) FROM notes('word')", "SELECT CAST(sqrt(9) AS INTEGER)")
	b.expect("2", "WITH one(x) AS (SELECT 1) UPDATE counter SET n = n + (SELECT x FROM one) RETURNING n")
	b.with("Walrust-Direct", "1").expect("421 NOT_LEADER", increment)

	a.trySQL("PRAGMA walrust_sync")
	b.await("2 follower", readCounter, role)
	b.expect("2 follower", "BEGIN TRANSACTION READONLY", "WITH c AS ("+readCounter+") SELECT * FROM c", role, "COMMIT")

	// A stream starts here, and moves with its stored SQL when it first writes.
	first := b.stream("", "follower", `{"type":"store_sql","sql_id":7,"sql":"`+increment+`"}`, role)
	second := b.stream(first, "3 leader", `{"type":"execute","stmt":{"sql_id":7}}`, role)
	b.stream(first, "400 STREAM_EXPIRED", role)
	b.stream(second, "", "close")

	bookmark := a.do("POST", "/v3/pipeline", pipeline("", increment, "close")).header.Get("Walrust-Bookmark")
	b.with("Walrust-Bookmark", bookmark).expect("4", readCounter)
	b.with("Walrust-Bookmark", bookmark, "Walrust-Direct", "1").expect("421 NOT_LEADER", readCounter)

	a.trySQL("PRAGMA walrust_sync")
	b.await("4 follower", readCounter, role)
	a.Pause()
	b.expect("4", readCounter)
	a.Resume()

	// A handover ends a transaction, and the rest of it does not run outside one.
	baton := a.stream("", "4", "BEGIN", readCounter)
	cluster.Operator.RunOK(harness.Command(t), "promote", "--node", "b", cluster.Replica)
	baton = a.stream(baton, "SQLITE_READONLY SQLITE_READONLY", increment, readCounter)
	a.stream(baton, "400 STREAM_EXPIRED", increment)
	a.expect("5", increment)
}

func TestTheWireFormat(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	a.expect("", "CREATE TABLE t(at DATETIME, flag BOOLEAN)", "INSERT INTO t VALUES ('not a time', 7)")
	for request, want := range map[string]string{
		`{"type":"execute","stmt":{"sql":"SELECT * FROM t"}}`: `{"cols":[{"name":"at","decltype":"DATETIME"},{"name":"flag","decltype":"BOOLEAN"}],` +
			`"rows":[[{"type":"text","value":"not a time"},{"type":"integer","value":"7"}]],"affected_row_count":0,"last_insert_rowid":null}`,
		`{"type":"execute","stmt":{"sql":"SELECT ?, 1e999, -1e999, x'', '', NULL","args":[{"type":"blob","base64":"AP8"}]}}`: `[[{"type":"blob","base64":"AP8"},` +
			`{"type":"float","value":1e999},{"type":"float","value":-1e999},{"type":"blob","base64":""},{"type":"text","value":""},{"type":"null"}]]`,
		`{"type":"describe","sql":"DELETE FROM t WHERE at = :at OR ?"}`: `{"params":[{"name":":at"},{"name":null}],"cols":[],"is_explain":false,"is_readonly":false}`,
		`{"type":"get_autocommit"}`:                                     `{"type":"get_autocommit","is_autocommit":true}`,
		`SELECT 1; -- the end`:                                          `"value":"1"`,
		`SELECT 1; SELECT 2`:                                            `"code":"SQL_MANY_STATEMENTS"`,
		`/* nothing */`:                                                 `"code":"SQL_NO_STATEMENT"`,
		`SELECT ?`:                                                      `"code":"ARGS_INVALID"`,
		`SELEC 1`:                                                       `syntax error`,
	} {
		require.Contains(t, request, a.do("POST", "/v3/pipeline", pipeline("", request, "close")).body, want)
	}

	cursor := a.do("POST", "/v3/cursor", `{"baton":null,"batch":{"steps":[{"stmt":{"sql":"SELECT 1 AS x"}},{"stmt":{"sql":"nonsense"}},
		{"condition":{"type":"and","conds":[{"type":"ok","step":1},{"type":"is_autocommit"}]},"stmt":{"sql":"SELECT 3"}}]}}`)
	_, entries, _ := strings.Cut(cursor.body, "\n")
	require.Equal(t, "the cursor", entries, `{"cols":[{"name":"x","decltype":null}],"step":0,"type":"step_begin"}
{"row":[{"type":"integer","value":"1"}],"type":"row"}
{"type":"step_end","affected_row_count":0,"last_insert_rowid":null}
{"error":{"message":"near \"nonsense\": syntax error","code":"SQLITE_ERROR"},"step":1,"type":"step_error"}
`)

	// A bad pipeline runs none of its requests.
	for bad, want := range map[string]string{
		`{"type":"drop"}`:                          "unknown request",
		`{"type":"execute"}`:                       "needs a stmt",
		`{"type":"batch"}`:                         "batch is missing",
		`{"type":"sequence"}`:                      "either sql or sql_id",
		`{"type":"execute","stmt":{"sql_id":4}}`:   "no sql_id 4",
		`{"type":"sequence","sql":"SELECT\u0000"}`: "NUL",
		`{"type":"execute","stmt":{"sql":"SELECT ?","args":[{"type":"integer","value":"1.5"}]}}`:       "not a valid integer",
		`{"type":"batch","batch":{"steps":[{"condition":{"type":"ok","step":0},"stmt":{"sql":"1"}}]}}`: "earlier step",
	} {
		got := a.do("POST", "/v3/pipeline", pipeline("", "DELETE FROM t", bad))
		require.Equal(t, bad, got.status, 400)
		require.Contains(t, bad, got.body, want)
	}
	a.expect("1", "SELECT count(*) FROM t")
	a.once("not a UUID", 1).expect("400 BAD_REQUEST", "DELETE FROM t")
	a.with("Walrust-Bookmark", "it's not").expect("400 BAD_REQUEST", "SELECT 1")
	require.Contains(t, "an empty body", a.do("POST", "/v2/pipeline", "").String(), "400")
	require.Contains(t, "another database", a.do("POST", "/db/other.db/v2/pipeline", "{}").body, `it has \"app.db\"`)
	require.Equal(t, "the check for protobuf", a.do("GET", "/v3-protobuf", "").status, 404)
	require.Equal(t, "the check for version 3", a.do("GET", "/v3", "").status, 200)

	// A connection keeps nothing for the next stream.
	a.expect("", "CREATE TEMP TABLE scratch(x)")
	a.expect("0", "PRAGMA foreign_keys=off", "PRAGMA foreign_keys")
	a.expect("", "INSERT INTO t VALUES (1, 1)", "BEGIN", "DELETE FROM t")
	a.expect("1 0 2 SQLITE_ERROR", "PRAGMA foreign_keys", "SELECT last_insert_rowid()", "SELECT count(*) FROM t", "SELECT * FROM scratch")
}

func TestAStaleLeaderDoesNotHideAWrite(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	a, b := pair(t, cluster)
	a.expect("", makeCounter)
	partition := a.node.Proxy.Partition()
	cluster.Operator.RunOK(harness.Command(t), "promote", "--force", "--node", "b", cluster.Replica)
	b.await("leader", role)
	reader := a.with("Walrust-Bookmark", b.do("POST", "/v3/pipeline", pipeline("", increment, "close")).header.Get("Walrust-Bookmark"))
	reader.with("Walrust-Direct", "1").expect("421 NOT_LEADER", readCounter)
	partition.Remove()
	reader.expect("1", readCounter)
}
